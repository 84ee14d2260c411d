package testpeer

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// A Zone is a primary zone.
type Zone struct {
	Name string
	// Records are zone-file lines. An SOA, an NS and its address are added.
	Records string
	// File, if set, is a whole zone file to serve in place of Records.
	File string
	// Options, for BIND, replace the statements that let the server's keys update
	// and transfer the zone.
	Options string
}

// Text returns the zone file.
func (z Zone) Text() string {
	return fmt.Sprintf("$ORIGIN %s\n$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns A 127.0.0.1\n%s\n",
		dns.Fqdn(z.Name), z.Records)
}

func (z Zone) write(t testing.TB, dir string, index int) string {
	t.Helper()
	if z.File != "" {
		return z.File
	}
	return WriteFile(t, dir, fmt.Sprintf("%d.zone", index), z.Text())
}

// Signed returns the zone as BIND's tools sign it with new keys, and the file of its DS
// record. The options are those of dnssec-signzone.
func (z Zone) Signed(t testing.TB, algorithm string, options ...string) (signed Zone, anchor string) {
	t.Helper()
	dir, origin := t.TempDir(), dns.Fqdn(z.Name)
	keygen := []string{"-q", "-K", dir, "-a", algorithm}
	if strings.HasPrefix(algorithm, "RSA") {
		keygen = append(keygen, "-b", "1024")
	}
	MustRun(t, "", "dnssec-keygen", append(keygen, origin)...)
	MustRun(t, "", "dnssec-keygen", append(keygen, "-f", "KSK", origin)...)
	file := filepath.Join(dir, "signed.zone")
	common := []string{"-q", "-S", "-n", "1", "-K", dir, "-d", dir, "-o", origin, "-f", file}
	MustRun(t, "", "dnssec-signzone", slices.Concat(common, options, []string{z.write(t, dir, 0)})...)
	return Zone{Name: z.Name, File: file, Options: z.Options}, filepath.Join(dir, "dsset-"+origin)
}
