// Package refusal lists every reason for which the proxy answers a request itself, with the RCODE,
// error text and label of each. The stages return them as errors.
package refusal

import (
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// A Reason is why a request did not get the upstream's answer. Returning one as an
// error allocates nothing.
type Reason uint8

// The reasons. The table below says what each means.
const (
	None Reason = iota
	Malformed
	BadSignature
	BadTime
	BadTruncation
	NotAllowed
	SignatureRequired
	UntrustedKey
	RevokedKey
	Denied
	NotZone
	BadUpdate
	RequestTooLarge
	NeedsStream
	AmbiguousUpdate
	BadRegistration
	NameTaken
	NameReserved
	NotOwner
	ClaimNeedsStream
	UnfitForQUIC
	BadVersion
	OverQuota
	ServerRefused

	TokenInClear
	TokenRequired
	TokenTooLarge
	TokenMalformed
	TokenAlgorithm
	TokenIssuer
	TokenUnknownKey
	TokenForged
	TokenAudience
	TokenExpired
	TokenTooOld
	TokenEarly
	TokenClaim

	Overloaded
	OverBudget
	LookupThrottled
	TooManyTransfers
	NoSocket

	LookupFailed
	IssuerAway
	PolicyUndecided
	ReplayFull
	ReplayDown
	OutcomeUnknown
	EarlierUpdateFailed
	NameBusy
	ServerFailed
	CannotSign
	Looped
	NoReply
	BadReply
	ReplyTooLarge
	TransferBroken
	LogBlocked
	Panicked

	Bogus
	BogusExpired
	BogusEarly
	BogusNoKey
	BogusUnsigned
	BogusNoDenial
	TooManyIterations
	TooCostly
	Unproven
	DigestWrong
	DigestMissing
	DigestUnproven
	DigestTooLarge
	DigestNeedsAXFR

	SimpleWrong
	SimpleMissing
	SimpleExpired
	SimpleEarly
	SimpleTooCostly
	SimpleUnchecked
	SimpleNeedsAXFR

	OwnerUnsigned
	OwnerWrong
	OwnerNoKey
	OwnerOutOfTime
	OwnerTooCostly
	OwnerUnchecked
	DataUnsigned
	DataWrong
	DataNoKey
	DataOutOfTime
	DataTooLarge
	DataStoredForm
	DataUnsupported
	DataLease
	DataZoneStatic
	DataZoneBits
	Count
)

// A refusal is everything that follows from a reason.
type refusal struct {
	label   string // for metrics and logs
	outcome outcome.Kind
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

	rejected, shed, failed = outcome.Rejected, outcome.Shed, outcome.Failed

	formErr  = dns.RcodeFormatError
	servFail = dns.RcodeServerFailure
	refused  = dns.RcodeRefused
	notAuth  = dns.RcodeNotAuth
)

var refusals = [Count]refusal{
	Malformed:         {"malformed", rejected, formErr, 0, false, edeOther, "malformed request"},
	BadSignature:      {"bad_signature", rejected, notAuth, dns.RcodeBadSig, false, edeProhibited, "the signature is wrong"},
	BadTime:           {"bad_time", rejected, notAuth, dns.RcodeBadTime, false, edeProhibited, "the signature is not valid at this time"},
	BadTruncation:     {"bad_truncation", rejected, notAuth, dns.RcodeBadTrunc, false, edeProhibited, "a truncated MAC is not accepted"},
	NotAllowed:        {"source_not_allowed", rejected, refused, 0, false, edeProhibited, "this address needs a trusted signature"},
	SignatureRequired: {"signature_required", rejected, refused, 0, false, edeProhibited, "a trusted signature is required"},
	UntrustedKey:      {"untrusted_key", rejected, refused, 0, false, edeProhibited, "the signature cannot be verified with a trusted key"},
	RevokedKey:        {"revoked_key", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the key is revoked"},
	Denied:            {"denied", rejected, refused, 0, false, edeProhibited, "the policy does not grant this"},
	NotZone:           {"not_zone", rejected, dns.RcodeNotZone, 0, false, edeProhibited, "a record is outside the zone"},
	BadUpdate:         {"bad_update", rejected, formErr, 0, false, edeOther, "the update breaks the rules of RFC 2136"},
	RequestTooLarge:   {"request_too_large", rejected, refused, 0, false, edeOther, "too large to sign within 65535 bytes; split the update"},
	NeedsStream:       {"needs_stream", rejected, refused, 0, true, edeNotSupported, "a zone transfer needs TCP or TLS"},
	AmbiguousUpdate:   {"ambiguous_update", rejected, refused, 0, false, edeOther, "another key signed the same update in the same second; sign it again"},
	BadRegistration:   {"bad_registration", rejected, refused, 0, false, edeOther, "not a valid SRP update (RFC 9665), or not signed by its own KEY"},
	NameTaken:         {"name_taken", rejected, dns.RcodeYXDomain, 0, false, edeProhibited, "the name is taken"},
	NameReserved:      {"name_reserved", rejected, refused, 0, false, edeProhibited, "the name is reserved"},
	NotOwner:          {"not_owner", rejected, refused, 0, false, edeProhibited, "the name has records that this key did not write"},
	ClaimNeedsStream:  {"claim_needs_stream", rejected, refused, 0, true, edeNotSupported, "taking a name needs TCP or TLS"},
	UnfitForQUIC:      {"unfit_for_quic", rejected, refused, 0, false, edeNotSupported, "QUIC cannot carry this request with its signature; use ID 0 and no keepalive option"},
	BadVersion:        {"bad_version", rejected, dns.RcodeBadVers, 0, false, edeNotSupported, "only EDNS version 0 is supported"},
	OverQuota:         {"over_quota", rejected, refused, 0, false, edeProhibited, "a quota of names or records is reached"},
	ServerRefused:     {"server_refused", rejected, refused, 0, false, edeProhibited, "the zone's server refused the registration"},

	TokenInClear:    {"token_in_clear", rejected, refused, 0, false, edeProhibited, "a token is accepted only over TLS, HTTPS or QUIC"},
	TokenRequired:   {"token_required", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "only a token can sign as a name in an issuer's domain"},
	TokenTooLarge:   {"token_too_large", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token is too large"},
	TokenMalformed:  {"token_malformed", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token, or the key that comes with it, is malformed"},
	TokenAlgorithm:  {"token_algorithm", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token is unsigned, or its algorithm is not accepted"},
	TokenIssuer:     {"token_issuer", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token's issuer is not trusted"},
	TokenUnknownKey: {"token_unknown_key", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token's key is not one of its issuer's"},
	TokenForged:     {"token_bad_signature", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token's signature is wrong"},
	TokenAudience:   {"token_audience", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token is for another audience"},
	TokenExpired:    {"token_expired", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token has expired"},
	TokenTooOld:     {"token_too_old", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token is too old"},
	TokenEarly:      {"token_not_yet_valid", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "the token is not valid yet"},
	TokenClaim:      {"token_claim", rejected, notAuth, dns.RcodeBadKey, false, edeProhibited, "a claim of the token is missing or wrong"},

	Overloaded:       {"overloaded", shed, servFail, 0, false, edeNotReady, "too many requests in progress"},
	OverBudget:       {"over_budget", shed, refused, 0, true, edeNotReady, "too much public-key work; use TCP, or try later"},
	LookupThrottled:  {"key_lookup_throttled", shed, servFail, 0, true, edeNotReady, "too many key lookups; use TCP, or try later"},
	TooManyTransfers: {"too_many_transfers", shed, servFail, 0, false, edeNotReady, "too many zone transfers in progress"},
	NoSocket:         {"no_socket", shed, servFail, 0, false, edeNotReady, "the proxy has no free socket for the upstream"},

	LookupFailed:        {"key_lookup_failed", failed, servFail, 0, false, edeNetwork, "the signer's KEY could not be looked up"},
	IssuerAway:          {"issuer_unreachable", failed, servFail, 0, false, edeNetwork, "the keys of the token's issuer could not be fetched"},
	PolicyUndecided:     {"policy_undecided", failed, servFail, 0, false, edeNetwork, "the policy needs zone data that the upstream did not give"},
	ReplayFull:          {"replay_store_full", failed, servFail, 0, false, edeNotReady, "the replay store is full; the update was not forwarded"},
	ReplayDown:          {"replay_store_down", failed, servFail, 0, false, edeNotReady, "the replay store is unreachable or takes no writes; the update was not forwarded"},
	OutcomeUnknown:      {"outcome_unknown", failed, servFail, 0, false, edeNetwork, "the update may or may not have been applied"},
	EarlierUpdateFailed: {"earlier_update_failed", failed, servFail, 0, false, edeOther, "an earlier update of the same name failed; this one was not forwarded"},
	NameBusy:            {"name_busy", failed, servFail, 0, false, edeNotReady, "another change of the name is in progress; the update was not forwarded"},
	ServerFailed:        {"server_failed", failed, servFail, 0, false, edeOther, "the zone's server failed to apply the registration"},
	CannotSign:          {"cannot_sign", failed, servFail, 0, false, edeOther, "signing failed"},
	Looped:              {"loop", failed, servFail, 0, false, edeNetwork, "forwarding loop"},
	NoReply:             {"no_reply", failed, servFail, 0, false, edeNetwork, "no reply from the upstream"},
	BadReply:            {"bad_reply", failed, servFail, 0, false, edeNetwork, "the upstream's reply could not be verified"},
	ReplyTooLarge:       {"reply_too_large", failed, servFail, 0, false, edeOther, "the reply is too large to sign"},
	TransferBroken:      {"transfer_broken", failed, servFail, 0, false, edeNetwork, "the zone transfer was cut off"},
	LogBlocked:          {"log_blocked", failed, servFail, 0, false, edeNotReady, "the audit log cannot be written; the update was not forwarded"},
	Panicked:            {"internal_error", failed, servFail, 0, false, edeOther, "an internal error has ended this request"},

	Bogus:             {"dnssec_bogus", failed, servFail, 0, false, dns.ExtendedErrorCodeDNSBogus, "a DNSSEC signature is wrong"},
	BogusExpired:      {"dnssec_expired", failed, servFail, 0, false, dns.ExtendedErrorCodeSignatureExpired, "a DNSSEC signature has expired"},
	BogusEarly:        {"dnssec_not_yet_valid", failed, servFail, 0, false, dns.ExtendedErrorCodeSignatureNotYetValid, "a DNSSEC signature is not valid yet"},
	BogusNoKey:        {"dnssec_no_key", failed, servFail, 0, false, dns.ExtendedErrorCodeDNSKEYMissing, "no DNSKEY matches the DS or trust anchor"},
	BogusUnsigned:     {"dnssec_no_signature", failed, servFail, 0, false, dns.ExtendedErrorCodeRRSIGsMissing, "DNSSEC signatures are missing"},
	BogusNoDenial:     {"dnssec_no_denial", failed, servFail, 0, false, dns.ExtendedErrorCodeNSECMissing, "no NSEC or NSEC3 proves the answer"},
	TooManyIterations: {"dnssec_iterations", failed, servFail, 0, false, dns.ExtendedErrorCodeUnsupportedNSEC3IterValue, "the zone has too many NSEC3 iterations"},
	TooCostly:         {"dnssec_too_costly", failed, servFail, 0, false, edeOther, "the answer takes too much work to validate"},
	Unproven:          {"dnssec_no_chain", failed, servFail, 0, false, edeNetwork, "the upstream did not give what validation needs"},
	DigestWrong:       {"digest_wrong", failed, servFail, 0, false, dns.ExtendedErrorCodeInvalidData, "the zone does not match its ZONEMD"},
	DigestMissing:     {"digest_missing", failed, servFail, 0, false, dns.ExtendedErrorCodeInvalidData, "the zone came without a ZONEMD"},
	DigestUnproven:    {"digest_unproven", failed, servFail, 0, false, dns.ExtendedErrorCodeDNSBogus, "the zone's ZONEMD, or its absence, does not validate"},
	DigestTooLarge:    {"digest_too_large", failed, servFail, 0, false, edeOther, "the zone does not fit in TRANSFER_DIGEST_MEMORY"},
	// FORMERR is what makes every common secondary turn to AXFR.
	DigestNeedsAXFR: {"digest_needs_axfr", rejected, formErr, 0, false, edeNotSupported, "TRANSFER_DIGEST cannot check an IXFR; use AXFR"},

	SimpleWrong:     {"simple_wrong", failed, servFail, 0, false, edeOther, "the records do not match their Simple Secure DNS proof"},
	SimpleMissing:   {"simple_missing", failed, servFail, 0, false, edeOther, "a Simple Secure DNS proof is missing"},
	SimpleExpired:   {"simple_expired", failed, servFail, 0, false, dns.ExtendedErrorCodeSignatureExpired, "a Simple Secure DNS proof has expired"},
	SimpleEarly:     {"simple_not_yet_valid", failed, servFail, 0, false, dns.ExtendedErrorCodeSignatureNotYetValid, "a Simple Secure DNS proof is not valid yet"},
	SimpleTooCostly: {"simple_too_costly", failed, servFail, 0, false, edeOther, "the answer takes too much work to prove"},
	SimpleUnchecked: {"simple_unchecked", failed, servFail, 0, false, edeNotSupported, "the proxy cannot prove this answer for a query signed by an unknown key"},
	SimpleNeedsAXFR: {"simple_needs_axfr", rejected, formErr, 0, false, edeNotSupported, "Simple Secure DNS cannot prove an IXFR; use AXFR"},

	OwnerUnsigned:   {"owner_unsigned", failed, servFail, 0, false, edeOther, "the records are not signed by their owner"},
	OwnerWrong:      {"owner_wrong", failed, servFail, 0, false, edeOther, "the records do not match their owner's signature"},
	OwnerNoKey:      {"owner_no_key", failed, servFail, 0, false, edeOther, "the records are not signed by a trusted key for their name"},
	OwnerOutOfTime:  {"owner_out_of_time", failed, servFail, 0, false, edeOther, "the owner's signature is not valid at this time"},
	OwnerTooCostly:  {"owner_too_costly", failed, servFail, 0, false, edeOther, "the owners' signatures take too much work to check"},
	OwnerUnchecked:  {"owner_unchecked", failed, servFail, 0, false, edeNotSupported, "the proxy cannot check owners' signatures for a query signed by an unknown key"},
	DataUnsigned:    {"data_unsigned", rejected, refused, 0, false, edeProhibited, "an RRset would be left without its owner's signature; use --sign-data"},
	DataWrong:       {"data_wrong", rejected, refused, 0, false, edeProhibited, "a data signature does not match the updated RRset; delete the old records in the same update"},
	DataNoKey:       {"data_no_key", rejected, refused, 0, false, edeProhibited, "a data signature is not made by a trusted key for its name"},
	DataOutOfTime:   {"data_out_of_time", rejected, refused, 0, false, edeProhibited, "a data signature is not valid at this time"},
	DataTooLarge:    {"data_too_large", rejected, refused, 0, false, edeOther, "too many data signatures for one update or one name"},
	DataStoredForm:  {"data_stored_form", rejected, refused, 0, false, edeProhibited, "only the proxy may write at _sig names, or CERT records of kind 65330"},
	DataUnsupported: {"data_unsupported", rejected, refused, 0, false, edeNotSupported, "not allowed if owner-signed: DNAME, SIG prerequisites, classes other than IN, names over 250 bytes"},
	DataLease:       {"data_lease", rejected, refused, 0, false, edeProhibited, "a lease must cover all records of a signed RRset"},
	DataZoneStatic:  {"data_zone_static", rejected, refused, 0, false, edeProhibited, "the zone takes no updates: its KEY's signatory field is zero"},
	DataZoneBits:    {"data_zone_bits", rejected, refused, 0, false, edeProhibited, "the zone's KEY enables the strong or unique bit, which needs a keyowner rule"},
}

// Error returns what the client is told.
func (r Reason) Error() string { return refusals[r].text }

// Label returns the word that logs and metrics use.
func (r Reason) Label() string { return refusals[r].label }

// Outcome returns how a request ends for this reason.
func (r Reason) Outcome() outcome.Kind { return refusals[r].outcome }

// SignatureError returns what goes in the Error field of a TSIG or SIGZERO, or 0.
func (r Reason) SignatureError() uint16 { return refusals[r].signatureError }

// Reply builds, in buf, the unsigned answer to a request. proven says that it did not
// come over UDP.
func (r Reason) Reply(buf []byte, request *wire.Message, proven bool) []byte {
	spec := &refusals[r]
	rcode, flags := spec.rcode, uint16(0)
	if spec.tryStream && !proven {
		// An update keeps its RCODE, for the clients that ignore TC.
		flags = wire.FlagTC
		if !request.IsUpdate() {
			rcode = dns.RcodeSuccess
		}
	}
	if r == BadTime && request.Scheme == wire.SIG0 && request.HasEDNS() {
		rcode = dns.RcodeBadTime // SIG(0) has no Error field to say it in.
	}
	return request.Reply(buf, rcode, flags, wire.ExtendedError{Code: spec.code, Text: spec.text})
}

// Because adds details for the log, which the client does not see. If cause has a reason of its own, r
// replaces it.
func (r Reason) Because(cause error) error {
	if c, ok := cause.(caused); ok { //nolint:errorlint // Only the outermost is replaced.
		cause = c.cause
	}
	if cause == nil {
		return r
	}
	return caused{r, cause}
}

type caused struct {
	reason Reason
	cause  error
}

func (c caused) Error() string { return c.cause.Error() }
func (c caused) Unwrap() error { return c.cause }

// Of returns the reason in a stage's error, and its details if it has any. An error without a reason
// counts as a network error, unless it shows a fault in the proxy.
func Of(err error) (_ Reason, cause error) {
	if err == nil {
		return None, nil
	}
	if c, ok := errors.AsType[caused](err); ok {
		return c.reason, c.cause
	}
	if r, ok := errors.AsType[Reason](err); ok {
		return r, nil
	}
	if _, ok := errors.AsType[*panics.Error](err); ok {
		return Panicked, err
	}
	if errors.Is(err, resolverclient.ErrNoSocket) {
		return NoSocket, err
	}
	return NoReply, err
}

// IsShed reports whether an error comes from a limit or a budget, and so says nothing about the request or its reply.
func IsShed(err error) bool {
	why, _ := Of(err)
	return err != nil && why.Outcome() == outcome.Shed
}
