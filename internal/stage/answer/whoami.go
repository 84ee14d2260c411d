package answer

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/whoami"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
)

// Address drafts the reply that tells a client its own address. A datagram gets TC, because its
// source address may be forged.
func (w *Writer) Address() Draft {
	if w.to.Proven {
		w.out = whoami.Answer(w.out, w.request(), w.to.Addr)
	} else {
		w.out = w.request().Reply(w.out, dns.RcodeSuccess, wire.FlagTC, wire.ExtendedError{})
	}
	return w.draft(outcome.Local)
}
