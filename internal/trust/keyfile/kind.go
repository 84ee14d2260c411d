package keyfile

import (
	"regexp"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

// A kind is what a file looks like, in the words that errors use for it.
type kind string

const (
	kindUnknown kind = ""
	kindPEM     kind = "a key or certificate in PEM form"
	kindPrivate kind = "a private key"
	kindTSIG    kind = "a TSIG key"
	kindSSH     kind = "an OpenSSH public key"
	kindRecords kind = "a public key"
)

var signs = []struct {
	kind    kind
	pattern *regexp.Regexp
}{
	{kindPEM, regexp.MustCompile(`(?m)^\s*-----BEGIN `)},
	{kindPrivate, regexp.MustCompile(`(?im)^\s*(Private-key-format|PrivateKey|PrivateExponent)\s*:`)},
	{kindTSIG, regexp.MustCompile(`(?im)^[^;#\n]*(\balgorithm[\s:"']+hmac-|\bhmac-[\w.-]+:)`)},
	{kindSSH, regexp.MustCompile(`(?m)^\s*(ssh|ecdsa|sk)-[\w@.-]+\s+AAAA`)},
	{kindRecords, regexp.MustCompile(`(?im)\s(DNS)?KEY[\s(]+\d+\s+\d+\s`)},
}

func kindOf(text string) kind {
	for _, s := range signs {
		if s.pattern.MatchString(text) {
			return s.kind
		}
	}
	return kindUnknown
}

// explain replaces the error from reading a file as one kind with a better one,
// if the file is plainly of another.
func explain(err error, file, text string, want kind, wanted string) error {
	if err == nil {
		return nil
	}
	if got := kindOf(text); got != kindUnknown && got != want {
		return textfile.Errorf(file, 0, "this is %s, but %s", got, wanted)
	}
	return err
}
