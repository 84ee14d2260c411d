package sigzero

import "errors"

// Errors from this package wrap one of these; test for them with [errors.Is].
var (
	// ErrFormat is a malformed message, or signatures that are misplaced or
	// combined in a forbidden way. A server answers FORMERR, and must not sign
	// that answer.
	ErrFormat = errors.New("malformed message")
	// ErrUnsigned is a message without a SIG Zero.
	ErrUnsigned = errors.New("no SIG(0) or SIGZERO")
	// ErrBadSignature is a signature that its key proves wrong, or one that was
	// made for another request.
	ErrBadSignature = errors.New("wrong signature")
	// ErrBadTime is a signature outside its window, or one whose window is
	// longer than an hour.
	ErrBadTime = errors.New("signature out of its time window")
	// ErrNoKey is a signature that can be proved neither right nor wrong: there
	// is no usable key, the algorithm is not accepted, or it is a SIG(0) whose
	// times are both zero.
	ErrNoKey = errors.New("no usable key")
	// ErrAlgorithm is a key of an algorithm that is not supported.
	ErrAlgorithm = errors.New("unsupported algorithm")
	// ErrTooLarge is a message that a signature would push past 65,535 bytes.
	ErrTooLarge = errors.New("message too large to sign")
)
