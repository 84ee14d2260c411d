// Package backup writes what a store keeps as an export, and merges an export into another store.
// Both work in constant memory.
//
// # The format
//
// An export is JSON Lines, in ASCII. Times are as in RFC 3339, and names in zone-file notation.
//
//	{"format":"sig0proxy-state","version":1,"time":TIME}   first; the state is that of TIME
//	{"revocation":{…}}                                     a [keylist.Revocation]
//	{"marks":{"second":SECOND,"tags":TAGS}}                marks that expire in a second of Unix time
//	{"entry":{…}}                                          a [names.Exported]
//	{"end":{"sha256":DIGEST}}                              last
//
// TAGS has the last 16 hex digits of each mark's digest. A record's type is a number, and its data is
// in wire format and base64. Its writer is missing for the holder, "o" for another sender, "k" or "u"
// and a fingerprint under keyowner, and "l" and a source for a listed type of service. A name can
// have more than one entry.
//
// DIGEST covers the lines before it, each without the white space around it and with "\n" after it.
// Empty lines do not count. It shows damage, and is no signature.
//
// A release that changes what a line means must raise the version, and keep a sample in testdata.
package backup
