package wire

import "errors"

// maxPointers bounds the work of expanding a name. No name has more labels.
const maxPointers = 127

var (
	errPointer  = errors.New("a compression pointer does not lead to an earlier name")
	errLabel    = errors.New("a label has a reserved type")
	errLongName = errors.New("a name is longer than 255 bytes")
)

// SkipName checks the name at off and returns the offset after it.
//
// Every byte of a valid name lies after the header and before the name's own
// end. Changing the ID or the counts, or removing a trailing signature, can
// therefore never change what a name means.
func SkipName(msg []byte, off int) (int, error) {
	e, err := new(nameChecker).check(msg, off, 0)
	return int(e.end), err
}

// An extent describes a valid name: where its own bytes end, its size once expanded, and
// the pointers on the way.
type extent struct {
	end            int32
	size, pointers uint8
}

// A nameChecker checks the names of one message.
//
// A pointer of two bytes can lead through 127 labels and as many pointers, and a message can
// have thousands. So once the names have taken many steps, it caches the result for each target.
type nameChecker struct {
	steps   int
	targets *[pointerReach]extent
}

const (
	pointerReach = 1 << 14
	// manySteps is where the cache of targets begins to pay. Only a long message takes so many.
	manySteps = 1 << 15
)

// skip is [SkipName].
func (c *nameChecker) skip(msg []byte, off int) (int, error) {
	if c.steps > manySteps && c.targets == nil {
		c.targets = new([pointerReach]extent)
	}
	e, err := c.check(msg, off, 0)
	return int(e.end), err
}

// check reads the name at start, after the given number of pointers.
func (c *nameChecker) check(msg []byte, start, pointers int) (extent, error) {
	for off := start; off < len(msg); {
		c.steps++
		switch size := int(msg[off]); {
		case size <= maxLabelSize:
			if off += 1 + size; off-start > MaxNameSize {
				return extent{}, errLongName
			}
			if size == 0 {
				return extent{end: int32(off), size: uint8(off - start)}, nil
			}
		case size < 0xC0:
			return extent{}, errLabel
		case off+2 > len(msg):
			return extent{}, errShort
		default:
			rest, err := c.follow(msg[:start], pointerAt(msg, off), pointers+1)
			if err != nil {
				return extent{}, err
			}
			if size = off - start + int(rest.size); size > MaxNameSize {
				return extent{}, errLongName
			}
			return extent{end: int32(off + 2), size: uint8(size), pointers: rest.pointers + 1}, nil
		}
	}
	if pointers > 0 {
		return extent{}, errPointer
	}
	return extent{}, errShort
}

// follow is check for the target of a pointer, which must lie wholly in earlier.
func (c *nameChecker) follow(earlier []byte, target, pointers int) (e extent, err error) {
	if c.targets != nil {
		e = c.targets[target]
	}
	if target < HeaderSize || int(e.end) > len(earlier) || pointers+int(e.pointers) > maxPointers {
		return extent{}, errPointer
	}
	if e.end == 0 {
		e, err = c.check(earlier, target, pointers)
		if c.targets != nil {
			c.targets[target] = e
		}
	}
	return e, err
}

// nameEnd is SkipName for a name that has passed it. It follows no pointer.
func nameEnd(msg []byte, off int) int {
	for ; msg[off] != 0; off += 1 + int(msg[off]) {
		if msg[off] > maxLabelSize {
			return off + 2
		}
	}
	return off + 1
}

func pointerAt(msg []byte, off int) int { return int(be.Uint16(msg[off:]) % pointerReach) }
