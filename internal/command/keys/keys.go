// Package keys lists, revokes and restores the public keys that a proxy knows.
package keys

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Select reads the KEY of a command: a fingerprint, a file of KEY records, or a name.
func Select(word string) (s control.KeySelector, err error) {
	if s.Fingerprint, err = fingerprint.Parse(word); err == nil {
		return s, nil
	}
	// A folder may be called after its host, and would stand for many keys.
	switch info, err := os.Stat(word); {
	case err == nil && !info.IsDir():
		return selectFile(word)
	case strings.ContainsRune(word, os.PathSeparator) || strings.HasSuffix(word, ".key"):
		return s, cmp.Or(err, fmt.Errorf("%s is a folder; give one file of KEY records", word))
	}
	name, err := wire.ParseName(word)
	if err != nil {
		return s, exit.Usagef("%q is not a file, fingerprint or domain name", word)
	}
	return control.KeySelector{Name: name.String()}, nil
}

func selectFile(path string) (s control.KeySelector, _ error) {
	records, err := keyfile.ReadPublicKeys(path)
	if err == nil && len(records) == 0 {
		err = fmt.Errorf("%s has no KEY record", path)
	}
	for _, key := range records {
		s.Records = append(s.Records, keylist.Describe(key))
	}
	return s, err
}

// WithUpstream lets an Admin that has no proxy behind it ask the zone, if the settings name an upstream.
func WithUpstream(admin control.Admin, values config.Values) control.Admin {
	direct, ok := admin.(control.Direct)
	if !ok || values["UPSTREAM"] == "" {
		return admin
	}
	direct.LookUp = func(ctx context.Context, name wire.Name) ([]*sigzero.PublicKey, error) {
		settings, err := values.Parse()
		if err != nil {
			return nil, err
		}
		files, err := settings.Load()
		if err != nil {
			return nil, err
		}
		settings.HealthInterval = 0
		upstreams, err := server.NewUpstreams(settings, files, zerolog.Nop())
		if err != nil {
			return nil, err
		}
		defer upstreams.Close()
		return upstreams.KeysOf(ctx, name)
	}
	return direct
}

func call(ctx context.Context, admin control.Admin, verb string, req control.KeyRequest, out io.Writer) error {
	text, err := json.Marshal(req)
	if err != nil {
		return err
	}
	return admin.Call(ctx, verb, bytes.NewReader(text), out)
}

// Output is where a command prints: its results, and notes about them.
type Output struct {
	Results, Notes io.Writer
	JSON           bool
}

// Change revokes or restores keys, as the verb says. It fails if a key that was meant may still work.
func Change(ctx context.Context, out Output, admin control.Admin, verb string, req control.KeyRequest) error {
	var (
		answer bytes.Buffer
		report control.KeyReport
	)
	if err := call(ctx, admin, verb, req, &answer); err != nil {
		return err
	}
	if err := json.Unmarshal(answer.Bytes(), &report); err != nil {
		return err
	}
	var (
		faults  []error
		changed bool
	)
	for _, r := range report.Results {
		faults, changed = append(faults, out.print(r)), changed || r.Result != control.Skipped
		if r.Signs {
			faults = append(faults, fmt.Errorf(`a key of this name still works; if it is the stolen one, run "sig0proxy keys revoke %s"`, r.Fingerprint))
		}
	}
	switch {
	case !changed:
		faults = append(faults, errors.New("nothing was revoked"))
	case verb == control.VerbRevoke:
		fmt.Fprintln(out.Notes, "Every replica refuses a revoked key within a second. Replicas of earlier releases ignore revocations: upgrade or stop them.")
	}
	if report.ZoneUnasked {
		faults = append(faults, errors.New("the zone may have other KEYs of that name, and those still work; "+
			"run this again with all of the proxy's flags or SIG0PROXY_ variables, so that it can ask the upstream"))
	}
	if report.ZoneError != "" {
		faults = append(faults, fmt.Errorf("the zone may have other KEYs of that name: %s", report.ZoneError))
	}
	return errors.Join(faults...)
}

func (out Output) print(r control.KeyResult) error {
	if out.JSON {
		return json.NewEncoder(out.Results).Encode(r)
	}
	line := r.Result + " " + r.Fingerprint.String()
	if r.Name != "" {
		line += fmt.Sprintf(" %s/%s/%d", r.Name, r.Algorithm, r.Tag)
	}
	if r.Why != "" {
		line += ": " + r.Why
	}
	_, err := fmt.Fprintln(out.Results, line)
	return err
}
