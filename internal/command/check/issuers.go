package check

import (
	"cmp"
	"context"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// issuers fetches each issuer's keys, as a gateway does when it starts.
func (c *checker) issuers(ctx context.Context) {
	issuers := c.settings.NewIssuers(c.files)
	issuers.Fetch(ctx)
	for n, i := range issuers.Statuses() {
		switch subject, prefix := "issuer for "+i.Domain.String(), c.settings.Issuers[n].Prefix; {
		case i.Failure != nil:
			c.fail(subject, "its keys cannot be fetched: "+i.Failure.Error(),
				fmt.Sprintf("check %[1]sURL, %[1]sCA_FILE and the firewall; or put its JWKS in a file, and set %[1]sKEYS", prefix))
		case i.Keys == 0:
			c.fail(subject, "it has no keys, so every token is refused", "publish its signing keys")
		default:
			c.ok(subject, plural.Of(i.Keys, "key")+" of "+i.Issuer)
		}
	}
}

// acceptsToken needs no forgery to test the upstream, which has said in its handshake that it checks tokens.
func (u *upstream) acceptsToken(r *result) bool {
	if rcode := r.Rcode(); rcode == dns.RcodeNotAuth || r.rejection != 0 {
		u.fail(u.subject, "it refuses our token: "+cmp.Or(bearer.Rejection(&r.Message), wire.RcodeName(rcode)),
			"compare the token with the gateway's ISSUERS_ settings; the gateway's log has the details")
		return false
	} else if rcode == dns.RcodeServerFailure {
		u.fail(u.subject, "it answers SERVFAIL to a query with our token", `run "sig0proxy check" on the gateway`)
		return false
	}
	u.ok(u.subject, "it accepts our token")
	u.hostKeyVerified = true // The token vouches for it.
	return true
}
