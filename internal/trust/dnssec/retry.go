package dnssec

import "errors"

// Retry runs try, which fetches a reply and validates it, and runs it again if that reply is bogus.
// One address may stand for many servers, and a cache may be between two versions of a zone
// (RFC 4035, 4.7). If no try passes, the error says what was wrong with the first reply.
func (v *validation) Retry(try func() error) error { return v.retryAfter(try(), try) }

func (v *validation) retryAfter(first error, try func() error) error {
	last := first
	for range maxRetriesEach {
		if !v.worthAskingAgain(last) || v.retries.spend() != nil || v.queries.spend() != nil {
			break
		}
		if err := v.work(queryCost, nil); err != nil {
			return err
		}
		last = try()
		if _, judged := errors.AsType[*Failure](last); !judged {
			return last
		}
	}
	return first
}

// worthAskingAgain reports whether err blames the reply itself, and not another query that has had its
// own retries. An empty reply for a DS is asked for again only if the answer below it fails.
func (v *validation) worthAskingAgain(err error) bool {
	for _, other := range v.failed {
		if errors.Is(err, other) {
			return false
		}
	}
	return errors.Is(err, ErrBogus) && !errors.Is(err, errEmptyDSReply)
}
