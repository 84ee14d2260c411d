package auth

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestRanksInTheHoldersQueue(t *testing.T) {
	query, transfer, update := testpeer.Query("a.test", dns.TypeA), testpeer.Query("a.test", dns.TypeAXFR), testpeer.Update("a.test", "delete www")
	for i, c := range []struct {
		message                []byte
		class                  Class
		request, reply, denial holder.Rank
	}{
		{query, Unsigned, holder.Stranger, holder.Stranger, holder.Stranger},
		{query, Verified, holder.Verified, holder.Verified, holder.Verified},
		{transfer, Unsigned, holder.Granted, holder.Granted, holder.Stranger},
		{update, Unsigned, holder.Granted, holder.Outcome, holder.Stranger},
		{update, Verified, holder.Granted, holder.Outcome, holder.Verified},
	} {
		var (
			r Request
			h Host
		)
		testpeer.NoError(t, r.Read(c.message, &sigzero.Verifier{Type: sigzero.DefaultType}, time.Now()))
		r.class = c.class
		got := [...]holder.Rank{h.Asking(&r).rank, h.Answering(&r, nil, false).rank, h.Answering(&r, nil, true).rank}
		if want := [...]holder.Rank{c.request, c.reply, c.denial}; got != want {
			t.Errorf("case %d: ranks %v, want %v", i, got, want)
		}
	}
}
