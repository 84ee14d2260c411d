package policy

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An acme rule is "wildcard *.DOMAIN TXT", for only those names at which a certificate
// authority looks for the answer to a DNS-01 challenge (RFC 8555, 8.4).

const challengeLabel wire.Name = "\x0f_acme-challenge"

func isChallenge(name wire.Name) bool { return strings.HasPrefix(string(name), string(challengeLabel)) }

func (r *Rule) parseACME(words []string) (err error) {
	if len(words) != 1 || isType(words[0]) {
		return errors.New("acme takes one domain, such as example.com, and no record types")
	}
	if r.anchor, err = parseName(words[0]); err != nil {
		return err
	}
	if r.anchor.IsWildcard() || isChallenge(r.anchor) {
		return fmt.Errorf("acme covers the challenges of its domain and of all names below it; write %s", r.anchor.Parent())
	}
	r.span, r.types, r.challengesOnly = below, []uint16{dns.TypeTXT}, true
	return nil
}

// skips reports whether r leaves out a name that lies in its span.
func (r *Rule) skips(name wire.Name) bool { return r.challengesOnly && !isChallenge(name) }

// skipsAll reports whether r leaves out every name of a set.
func (r *Rule) skipsAll(names nameSet) bool { return names.span == at && r.skips(names.anchor) }

// skipsSomeOf reports whether r may leave out a name that other covers.
func (r *Rule) skipsSomeOf(other *Rule) bool {
	if !r.challengesOnly || other.challengesOnly {
		return false
	}
	names := other.namesFor(other.who)
	return names.span != at || r.skips(names.anchor)
}
