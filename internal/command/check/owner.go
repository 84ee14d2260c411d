package check

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/owner"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// maxFindings bounds the lines about one domain's RRsets.
const maxFindings = 20

// A survey checks the RRsets of one owner-signed domain, as a reader would.
type survey struct {
	*checker
	stage   *owner.Stage
	req     prove.Request
	domain  wire.Name
	subject string
	sets    map[wire.RRset][]wire.RR
}

func (c *checker) owners(ctx context.Context) {
	for _, domain := range c.settings.OwnerSigned {
		c.withUpstreams(&c.settings, func(all *server.Upstreams) {
			all.WithRequest(func(req prove.Request) {
				s := survey{checker: c, stage: all.Rules().Owners, req: req, domain: domain, subject: "owners of " + domain.String()}
				s.run(ctx)
			})
		})
	}
}

func (s *survey) run(ctx context.Context) {
	if err := s.transfer(ctx); err != nil {
		s.skip(s.subject, "without a transfer, only the signed records of pinned names are checked: "+err.Error())
		if err := s.askPinned(ctx); err != nil {
			s.fail(s.subject, err.Error(), "route the domain to its own servers, and let this proxy query them")
			return
		}
	}
	var first time.Time
	findings, now := 0, time.Now()
	for _, set := range slices.SortedFunc(maps.Keys(s.sets), func(a, b wire.RRset) int { return strings.Compare(datasig.Describe(a), datasig.Describe(b)) }) {
		proof, err := s.stage.Reader(s.req).Prove(ctx, s.sets[set])
		switch ends := proof.Signature.Ends(now); {
		case err != nil:
			s.fail(s.subject, err.Error(), fixFor(err))
		case proof.Signature.EndsSoon(now):
			s.warn(s.subject, fmt.Sprintf("the signature of %s ends at %s; its owner must sign it again", datasig.Describe(set), ends.Format(time.RFC3339)))
		default:
			if first.IsZero() || ends.Before(first) {
				first = ends
			}
			continue
		}
		if findings++; findings == maxFindings {
			s.skip(s.subject, "there are too many findings, so the other RRsets are not checked")
			return
		}
	}
	switch {
	case len(s.sets) == 0:
		s.skip(s.subject, "no RRset there needs a signature yet")
	case findings == 0:
		s.ok(s.subject, fmt.Sprintf("%d RRsets are signed, until %s or later", len(s.sets), first.Format(time.RFC3339)))
	}
}

func fixFor(err error) string {
	switch f, judged := errors.AsType[*datasig.Failure](err); {
	case !judged:
		return "route the domain to its own servers, and let this proxy query them"
	case f.Fault == datasig.NoKey:
		return "put its owner's KEY in TRUSTED_KEYS, or in KEY_ZONES under an anchor in TRUST_ANCHORS"
	}
	return "ask its owner to replace it with sig0proxy update --sign-data, or delete it"
}

// transfer finds all the RRsets of the domain that need a signature.
func (s *survey) transfer(ctx context.Context) error {
	target := s.req.Target
	target.Route, target.Stream = s.req.Routes.Find([]byte(s.domain), dns.TypeAXFR, route.Privileged), true
	ask := policy.Ask(func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		return hop.Ask(ctx, target, name, qtype)
	})
	zone, err := ask.ZoneOf(ctx, s.domain)
	if zone == "" {
		return errors.Join(errors.New("the upstream does not serve a zone that contains this domain"), err)
	}
	grant, err := permit.UpkeepTransfer(zone)
	if err != nil {
		return err
	}
	var h hop.Hop
	h.Granted(target, grant)
	progress, cuts := xfr.Follow(grant.Message()), map[wire.Name]bool{}
	s.sets = map[wire.RRset][]wire.RR{}
	err = h.Transfer(ctx, &progress, func(reply hop.Reply) error {
		if reply.Rcode() != dns.RcodeSuccess {
			return errors.New("the upstream answers " + wire.RcodeName(reply.Rcode()))
		}
		records, err := reply.RRs(wire.Answer)
		for _, r := range records {
			if r.Type == dns.TypeNS && r.Name() != zone {
				cuts[r.Name()] = true
			}
			if r.Name().Within(s.domain) && !datasig.Exempt(r.Type) && !datasig.IsStored(r.Type, r.Data) && r.Type != typeSigningState {
				s.sets[r.RRset()] = append(s.sets[r.RRset()], r)
			}
		}
		return err
	})
	maps.DeleteFunc(s.sets, func(set wire.RRset, _ []wire.RR) bool {
		for name := set.Name; name != ""; name = name.Parent() {
			if cuts[name] {
				return true
			}
		}
		return false
	})
	return err
}

// typeSigningState is where BIND notes how far it has signed a zone.
const typeSigningState = 65534

// askPinned finds the RRsets that have a stored signature, at the names of pinned keys.
func (s *survey) askPinned(ctx context.Context) error {
	s.sets = map[wire.RRset][]wire.RR{}
	for _, key := range s.files.TrustedKeys {
		name, reader := wire.MustName(key.Name()), s.stage.Reader(s.req)
		if !name.Within(s.domain) {
			continue
		}
		_, sets, err := reader.Stored(ctx, name)
		if err != nil {
			return err
		}
		for _, records := range sets {
			s.sets[records[0].RRset()] = records
		}
	}
	return nil
}
