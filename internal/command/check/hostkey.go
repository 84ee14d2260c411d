package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// hostKey asks for our KEY as a peer would. Whether a peer can trust the answer depends on its
// settings, which are not known here. So the lookup pins no key: with a pinned signer it would
// need a signed reply, which a gateway does not give to an unsigned query.
func (c *checker) hostKey(ctx context.Context) {
	if c.files.HostKey == nil {
		return
	}
	unpinned := *c.files
	unpinned.TrustedKeys = nil
	c.withFiles(&c.settings, &unpinned, func(all *server.Upstreams) { c.publishedHostKey(ctx, all) })
}

func (c *checker) publishedHostKey(ctx context.Context, all *server.Upstreams) {
	ours := c.files.HostKey.Public()
	subject := "host key " + ours.Name()
	if c.Unpublished {
		c.skip(subject, "not looked up, because --unpublished says that peers pin it")
		return
	}
	fix := fmt.Sprintf("publish this record, or pass --unpublished if every peer pins it: %s", ours)
	published, err := publishedKeys(ctx, all, ours.Name())
	var fault string
	switch {
	case err != nil:
		fault, fix = "its KEY cannot be looked up: "+err.Error(), "make the upstream answer that query, or "+fix
	case slices.ContainsFunc(published, ours.Equal):
		c.ok(subject, fmt.Sprintf("published, with tag %d", ours.Tag()))
		return
	case len(published) > 0:
		fault = fmt.Sprintf("the published KEY (tag %d) is not ours (tag %d)", published[0].Tag(), ours.Tag())
	default:
		fault = "no KEY is published"
	}
	if c.hostKeyVerified {
		c.warn(subject, fault+"; the upstream trusts our key anyway, but a client that checks our replies must pin it")
		return
	}
	c.fail(subject, fault, fix)
}

func publishedKeys(ctx context.Context, all *server.Upstreams, name string) (keys []*sigzero.PublicKey, err error) {
	answer, err := all.Lookup(ctx, keycache.Query{Name: name, Type: dns.TypeKEY})
	var reply dns.Msg
	if err == nil {
		err = reply.Unpack(answer.Message)
	}
	if err == nil && reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		err = errors.New("the upstream answers " + wire.RcodeName(reply.Rcode))
	}
	for _, rr := range reply.Answer {
		if record, ok := rr.(*dns.KEY); ok {
			if key, err := sigzero.PublicKeyFromRecord(record); err == nil && key.Name() == name {
				keys = append(keys, key)
			}
		}
	}
	return keys, err
}
