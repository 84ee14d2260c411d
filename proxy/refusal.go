package proxy

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/wire"
)

// A reason is why a request did not get the upstream's answer.
type reason uint8

const (
	none reason = iota
	malformed
	badSignature
	badTime
	badTruncation
	notAllowed
	signatureRequired
	untrustedKey
	denied
	notZone
	badUpdate
	requestTooLarge
	needsStream

	overloaded
	overBudget
	lookupThrottled
	tooManyTransfers

	lookupFailed
	policyUndecided
	replayFull
	replayDown
	outcomeUnknown
	cannotSign
	looped
	noReply
	badReply
	replyTooLarge
	transferBroken
	reasonCount
)

// A refusal is everything that follows from a reason.
type refusal struct {
	label   string // for metrics and logs
	outcome outcome
	rcode   int
	// signatureError goes in the Error field of a TSIG or SIGZERO.
	signatureError uint16
	// tryStream sends a UDP client to TCP.
	tryStream bool
	code      uint16 // of the Extended DNS Error
	text      string
}

const (
	edeOther        = dns.ExtendedErrorCodeOther
	edeNotReady     = dns.ExtendedErrorCodeNotReady
	edeProhibited   = dns.ExtendedErrorCodeProhibited
	edeNotSupported = dns.ExtendedErrorCodeNotSupported
	edeNetwork      = dns.ExtendedErrorCodeNetworkError

	formErr  = dns.RcodeFormatError
	servFail = dns.RcodeServerFailure
	refused  = dns.RcodeRefused
	notAuth  = dns.RcodeNotAuth
)

var refusals = [reasonCount]refusal{
	malformed:         {"malformed", rejected, formErr, 0, false, edeOther, "malformed request"},
	badSignature:      {"bad_signature", rejected, notAuth, dns.RcodeBadSig, false, edeProhibited, "the signature is wrong"},
	badTime:           {"bad_time", rejected, notAuth, dns.RcodeBadTime, false, edeProhibited, "the signature is out of its time window"},
	badTruncation:     {"bad_truncation", rejected, notAuth, dns.RcodeBadTrunc, false, edeProhibited, "a truncated MAC is not accepted"},
	notAllowed:        {"source_not_allowed", rejected, refused, 0, false, edeProhibited, "this address needs a trusted signature"},
	signatureRequired: {"signature_required", rejected, refused, 0, false, edeProhibited, "a trusted signature is required"},
	untrustedKey:      {"untrusted_key", rejected, refused, 0, false, edeProhibited, "the signature cannot be verified with a trusted key"},
	denied:            {"denied", rejected, refused, 0, false, edeProhibited, "the policy does not grant this"},
	notZone:           {"not_zone", rejected, dns.RcodeNotZone, 0, false, edeProhibited, "a record lies outside the zone"},
	badUpdate:         {"bad_update", rejected, formErr, 0, false, edeOther, "the update breaks the rules of RFC 2136"},
	requestTooLarge:   {"request_too_large", rejected, refused, 0, false, edeOther, "too large to sign within 65535 bytes; split the update"},
	needsStream:       {"needs_stream", rejected, refused, 0, true, edeNotSupported, "a zone transfer needs TCP or TLS"},

	overloaded:       {"overloaded", shed, servFail, 0, false, edeNotReady, "too many requests in progress"},
	overBudget:       {"over_budget", shed, refused, 0, true, edeNotReady, "too much public-key work; try TCP, or later"},
	lookupThrottled:  {"key_lookup_throttled", shed, servFail, 0, true, edeNotReady, "too many key lookups; try TCP, or later"},
	tooManyTransfers: {"too_many_transfers", shed, servFail, 0, false, edeNotReady, "too many zone transfers in progress"},

	lookupFailed:    {"key_lookup_failed", unanswered, servFail, 0, false, edeNetwork, "the signer's KEY could not be looked up"},
	policyUndecided: {"policy_undecided", unanswered, servFail, 0, false, edeNetwork, "the policy needs zone data that the upstream did not give"},
	replayFull:      {"replay_store_full", unanswered, servFail, 0, false, edeNotReady, "the replay store is full; the update was not forwarded"},
	replayDown:      {"replay_store_down", unanswered, servFail, 0, false, edeNotReady, "the replay store is unreachable; the update was not forwarded"},
	outcomeUnknown:  {"outcome_unknown", unanswered, servFail, 0, false, edeNetwork, "the update may or may not have been applied"},
	cannotSign:      {"cannot_sign", unanswered, servFail, 0, false, edeOther, "signing failed"},
	looped:          {"loop", unanswered, servFail, 0, false, edeNetwork, "forwarding loop"},
	noReply:         {"no_reply", unanswered, servFail, 0, false, edeNetwork, "no reply from the upstream"},
	badReply:        {"bad_reply", unanswered, servFail, 0, false, edeNetwork, "the upstream's reply could not be verified"},
	replyTooLarge:   {"reply_too_large", unanswered, servFail, 0, false, edeOther, "the reply is too large to sign"},
	transferBroken:  {"transfer_broken", unanswered, servFail, 0, false, edeNetwork, "the zone transfer broke off"},
}

// because notes the details of a reason for the log. The client is not told them.
func (r *request) because(why reason, cause error) reason {
	r.cause = cause
	return why
}

// refuse ends the request with an answer of our own.
func (r *request) refuse(why reason) {
	if r.flight != nil {
		r.p.options.Answers.Fail(r.flight, r.cause)
		r.flight = nil
	}
	r.reason, r.outcome = why, refusals[why].outcome
	r.hop.untouched = false // This answer is ours, and is signed as any other.
	r.out = r.refusal(r.out, why)
	code := refusals[why].signatureError
	if r.class == unverifiable && r.outcome == rejected {
		code = dns.RcodeBadKey
	}
	if code == 0 {
		r.answer(r.out)
		return
	}
	if explained := r.explain(r.out, code); len(explained) <= r.sizeLimit() {
		r.send(explained)
		return
	}
	r.send(r.refusal(r.out, why))
}

// refusal builds, in buf, the unsigned answer for a reason.
func (r *request) refusal(buf []byte, why reason) []byte {
	spec := &refusals[why]
	rcode, flags := spec.rcode, uint16(0)
	if spec.tryStream && !r.source.Proven {
		// An update keeps its RCODE, for the clients that ignore TC.
		if flags = wire.FlagTC; !r.isUpdate() {
			rcode = dns.RcodeSuccess
		}
	}
	if why == badTime && r.msg.Scheme == wire.SIG0 && r.msg.HasEDNS() {
		rcode = dns.RcodeBadTime // SIG(0) has no Error field to say it in.
	}
	return r.msg.Reply(buf, rcode, flags, wire.ExtendedError{Code: spec.code, Text: spec.text})
}

// explain adds the record that says what was wrong with the request's signature.
// It is signed only for a TSIG whose MAC was right (RFC 8945, 5.3.2).
func (r *request) explain(reply []byte, code uint16) []byte {
	switch {
	case r.signed != nil:
		return r.signed.Reject(reply, code)
	case code == dns.RcodeBadSig || code == dns.RcodeBadKey:
		return r.tsigRecord.Reject(reply, code, r.arrived)
	}
	signed, err := r.session.SignError(reply, &r.tsigRecord, code, r.arrived)
	if err != nil {
		return reply
	}
	return signed
}
