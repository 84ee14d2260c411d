// Package xfr tells where a zone transfer ends, which only its SOA records show
// (RFC 5936, 2.2 and RFC 1995, 4). A Progress is for one goroutine.
package xfr

import (
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var (
	errNoSOA    = errors.New("the transfer does not begin with an SOA record")
	errSerial   = errors.New("the transfer ends with another serial than it began with")
	errAfterEnd = errors.New("records follow the last SOA of the transfer")
)

type state uint8

const (
	atStart state = iota
	afterFirstSOA
	inZone      // The whole zone follows.
	inDeletions // of one difference
	inAdditions
	atEnd
)

// Progress follows the replies to one request.
type Progress struct {
	// Records counts the answer records so far.
	Records int

	state       state
	incremental bool
	// have is the client's serial in an IXFR, and serial the server's.
	have, serial uint32
}

// Follow begins with a request for AXFR or IXFR.
func Follow(request *wire.Message) Progress {
	p := Progress{}
	for r := range request.Records() {
		if serial, ok := request.Serial(r); ok && request.QType == dns.TypeIXFR && r.Section == wire.Authority {
			p.have, p.incremental = serial, true
		}
	}
	return p
}

// Done reports whether the last message has been seen.
func (p *Progress) Done() bool { return p.state == atEnd }

// Add reads the next message. One with an error code is the last.
func (p *Progress) Add(m *wire.Message) error {
	if m.Rcode() != dns.RcodeSuccess {
		p.state = atEnd
		return nil
	}
	for r := range m.Records() {
		if r.Section != wire.Answer {
			break
		}
		p.Records++
		if err := p.step(m.Serial(r)); err != nil {
			return err
		}
	}
	switch {
	case p.state == atStart:
		return errNoSOA
	// A lone SOA says "you are up to date", unless it is newer than the client's:
	// then the server is sending one record a message.
	case p.state == afterFirstSOA && p.incremental && int32(p.serial-p.have) <= 0:
		p.state = atEnd
	}
	return nil
}

func (p *Progress) step(serial uint32, isSOA bool) error {
	switch {
	case p.state == atEnd:
		return errAfterEnd
	case p.state == atStart && !isSOA:
		return errNoSOA
	case p.state == atStart:
		p.state, p.serial = afterFirstSOA, serial
	case !isSOA && p.state == afterFirstSOA:
		p.state = inZone
	case !isSOA:
	case p.state == inDeletions:
		p.state = inAdditions
	case serial == p.serial:
		p.state = atEnd
	case p.state == inZone || !p.incremental:
		return errSerial
	default:
		p.state = inDeletions
	}
	return nil
}
