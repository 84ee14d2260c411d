package simple

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A zone's proofs begin with a line of fileMark, fileVersion and the zone. Each later line is a
// record: NAME TTL TYPE BASE64. The SXFR is the last.
const fileMark, fileVersion = "$SIMPLE-PROOFS", "1"

// WriteProofs writes what [Signer.Sign] has made.
func WriteProofs(w io.Writer, proofs []wire.RR) error {
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, fileMark, fileVersion, nameText(proofs[0].Name()))
	for _, r := range proofs {
		fmt.Fprintln(out, nameText(r.Name()), r.TTL, TypeName(r.Type), base64.StdEncoding.EncodeToString([]byte(r.Data)))
	}
	return out.Flush()
}

func parseRecord(words []string) (wire.RR, error) {
	if len(words) != 4 {
		return wire.RR{}, errors.New(`expected "NAME TTL TYPE BASE64", on one line`)
	}
	name, err := parseName(words[0])
	ttl, ttlErr := strconv.ParseUint(words[1], 10, 31)
	rrtype, known := TypeByName(words[2])
	data, dataErr := base64.StdEncoding.Strict().DecodeString(words[3])
	switch {
	case ttlErr != nil:
		err = errors.New("the TTL is not a number")
	case !known:
		err = errors.New("the type is not one of " + strings.Join(typeNames, ", "))
	case dataErr != nil || len(data) > wire.MaxSize:
		err = errors.New("the data is not base64; was the file copied whole?")
	}
	return record(name, rrtype, uint32(ttl), string(data)), err
}

// ReadKeySet reads the ZA records of one zone, from its proofs or from a file of just those lines.
func ReadKeySet(path string) (KeySet, error) {
	text, err := textfile.ReadUpTo(path, maxFileSize)
	if err != nil {
		return KeySet{}, err
	}
	var records []wire.RR
	for line, words := range lines(text) {
		if words[0] == fileMark {
			continue
		}
		switch r, err := parseRecord(words); {
		case err != nil:
			return KeySet{}, &textfile.Error{File: path, Line: line, Err: err}
		case r.Type != TypeZA:
		case len(records) > 0 && r.Owner != records[0].Owner:
			return KeySet{}, textfile.Errorf(path, line, "this is the ZA of a second zone; give each child a file of its own")
		default:
			records = append(records, r)
		}
	}
	if len(records) == 0 {
		return KeySet{}, textfile.Errorf(path, 0, "there is no ZA line here; give the child's proofs")
	}
	set, err := readKeySet(records[0].Name(), records)
	if err != nil {
		return set, &textfile.Error{File: path, Err: err}
	}
	return set, nil
}

// ReadProofs reads files of proofs, and checks every signature but not its time. That is slow for a
// large zone, so it takes from previous, which may be nil, the files that have not changed.
func ReadProofs(paths []string, previous *Proofs) (*Proofs, error) {
	p := &Proofs{zones: map[wire.Name]*SignedZone{}, files: map[[sha256.Size]byte][]*SignedZone{}}
	for _, path := range paths {
		text, err := textfile.ReadUpTo(path, maxFileSize)
		if err != nil {
			return nil, err
		}
		sum := sha256.Sum256([]byte(text))
		zones := cmp.Or(previous, p).files[sum]
		if zones == nil {
			if zones, err = parseProofs(path, text); err != nil {
				return nil, err
			}
		}
		p.files[sum] = zones
		for _, z := range zones {
			if p.zones[z.Name()] != nil {
				return nil, textfile.Errorf(path, 0, "the proofs of %s are given twice", z.Name())
			}
			p.zones[z.Name()] = z
		}
	}
	return p, nil
}

// A section is the lines of one zone.
type section struct {
	file    string
	zone    wire.Name
	records []wire.RR
	// lines has the line of each record.
	lines []int
}

func parseProofs(file, text string) (zones []*SignedZone, _ error) {
	var (
		s    *section
		last int
	)
	for line, words := range lines(text) {
		var err error
		if last = line; s == nil {
			s = &section{file: file}
			s.zone, err = parseHeader(words)
		} else {
			err = s.add(line, words)
		}
		if err != nil {
			return nil, &textfile.Error{File: file, Line: line, Err: err}
		}
		if n := len(s.records); n > 0 && s.records[n-1].Type == TypeSXFR {
			z, err := s.load()
			if err != nil {
				return nil, err
			}
			zones, s = append(zones, z), nil
		}
	}
	switch {
	case s != nil:
		return nil, textfile.Errorf(file, last, "the proofs of %s end before their SXFR line; was the file copied whole?", s.zone)
	case zones == nil:
		return nil, textfile.Errorf(file, 0, `there are no proofs here; "sig0proxy simple sign" prints them`)
	}
	return zones, nil
}

func parseHeader(words []string) (wire.Name, error) {
	switch {
	case len(words) < 2 || words[0] != fileMark:
	case words[1] != fileVersion:
		return "", fmt.Errorf("this release reads only version %s of the format; sign the zone again with it", fileVersion)
	case len(words) == 3:
		return parseName(words[2])
	}
	return "", fmt.Errorf(`expected "%s %s ZONE", with which "sig0proxy simple sign" begins its proofs`, fileMark, fileVersion)
}

func (s *section) add(line int, words []string) error {
	r, err := parseRecord(words)
	if err != nil {
		return err
	}
	if name := r.Name(); !name.Within(s.zone) || name != s.zone && !slices.Contains([]uint16{TypeRRD, TypeNSIG, TypeZSIG}, r.Type) {
		return fmt.Errorf("the proofs of %s can have no %s of %s", s.zone, TypeName(r.Type), name)
	}
	s.records, s.lines = append(s.records, r), append(s.lines, line)
	return nil
}
