package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

// The verbs about keys. Each takes a [KeyRequest]. The first gives lines of [KeyEntry], and the others
// one [KeyReport].
const (
	VerbKeys    = "keys"
	VerbRevoke  = "revoke"
	VerbRestore = "restore"
)

// A KeyRequest says which keys a verb is about.
type KeyRequest struct {
	KeySelector
	// Force revokes a fingerprint that the store does not know.
	Force bool `json:"force,omitempty"`
}

// A KeyReport says what has been revoked or restored.
type KeyReport struct {
	Results []KeyResult `json:"results"`
	// ZoneUnasked means that there is no upstream to ask for a name's other keys. ZoneError is why
	// asking has failed.
	ZoneUnasked bool   `json:"zone_unasked,omitempty"`
	ZoneError   string `json:"zone_error,omitempty"`

	// has is true of the keys in Results.
	has map[fingerprint.Fingerprint]bool
}

// The results.
const (
	Revoked        = "revoked"
	AlreadyRevoked = "already revoked"
	Skipped        = "skipped"
	Restored       = "restored"
)

// A KeyResult is what became of one key. Its JSON is documented.
type KeyResult struct {
	keylist.Key
	Result string `json:"result"`
	// Why is for a key that is skipped. Signs means that it has signed as this name too, or is pinned for it.
	Why   string `json:"why,omitempty"`
	Signs bool   `json:"signs,omitempty"`
}

func (d Direct) callKeys(ctx context.Context, verb string, in io.Reader, out io.Writer) error {
	var req KeyRequest
	if err := json.NewDecoder(io.LimitReader(in, 16*maxRequest)).Decode(&req); err != nil {
		return err
	}
	lines := json.NewEncoder(out)
	if verb == VerbKeys {
		return d.listKeys(ctx, req.KeySelector, func(k KeyEntry) error { return lines.Encode(k) })
	}
	if req.Name == "" && req.Fingerprint == (fingerprint.Fingerprint{}) && len(req.Records) == 0 {
		return errors.New("no key is named")
	}
	change := d.revoke
	if verb == VerbRestore {
		change = d.restore
	}
	report, err := change(ctx, req)
	if err == nil {
		err = d.InForce.Refresh(ctx)
	}
	if err != nil {
		return err
	}
	return lines.Encode(report)
}

// findKeys returns the entries that are wanted. An entry of the ledger that cannot be read must not
// keep a key from being revoked.
func (d Direct) findKeys(ctx context.Context, wanted func(keylist.Key) bool) (found []KeyEntry, _ error) {
	err := d.eachKey(ctx, func(k KeyEntry) error {
		if wanted(k.Key) {
			found = append(found, k)
		}
		return nil
	})
	if err != nil && !errors.Is(err, names.ErrUnreadable) {
		return nil, err
	}
	// A key is best described by a name that it has signed as.
	slices.SortFunc(found, func(a, b KeyEntry) int { return cmp.Or(b.LastUse.Compare(a.LastUse), strings.Compare(a.Name, b.Name)) })
	return found, nil
}

func (d Direct) revoke(ctx context.Context, req KeyRequest) (report KeyReport, err error) {
	switch {
	case req.Name != "":
		report, err = d.chooseByName(ctx, req.KeySelector)
	case len(req.Records) == 0:
		report, err = d.chooseByFingerprint(ctx, req)
	default:
		for _, key := range req.Records {
			report.add(KeyResult{Key: key})
		}
	}
	if err != nil {
		return report, err
	}
	var keys []keylist.Key
	for _, r := range report.Results {
		if r.Result != Skipped {
			keys = append(keys, r.Key)
		}
	}
	stored, err := d.Keys.Revoke(ctx, keys, time.Now())
	results := map[fingerprint.Fingerprint]string{}
	for _, r := range stored {
		results[r.Fingerprint] = Revoked
	}
	for i, r := range report.Results {
		report.Results[i].Result = cmp.Or(r.Result, results[r.Fingerprint], AlreadyRevoked)
	}
	return report, err
}

// add keeps the first result for each key.
func (r *KeyReport) add(result KeyResult) {
	if r.has == nil {
		r.has = map[fingerprint.Fingerprint]bool{}
	}
	if !r.has[result.Fingerprint] {
		r.Results, r.has[result.Fingerprint] = append(r.Results, result), true
	}
}

func (d Direct) chooseByFingerprint(ctx context.Context, req KeyRequest) (report KeyReport, _ error) {
	found, err := d.findKeys(ctx, req.filter())
	switch {
	case len(found) > 0:
		report.add(KeyResult{Key: found[0].Key})
	case req.Force:
		report.add(KeyResult{Key: keylist.Key{Fingerprint: req.Fingerprint}})
	default:
		return report, cmp.Or(err, fmt.Errorf("the store knows no key %s; check the fingerprint, or add --force", req.Fingerprint))
	}
	return report, nil
}

// chooseByName finds the keys that a name has. A holder can add anyone's KEY to its name, so it skips
// those that belong to another.
func (d Direct) chooseByName(ctx context.Context, s KeySelector) (report KeyReport, _ error) {
	name, err := wire.ParseName(s.Name)
	if err != nil {
		return report, err
	}
	known, err := d.findKeys(ctx, s.filter())
	if err != nil {
		return report, err
	}
	for _, k := range known {
		// A looked-up KEY that has left the zone may still be in a cache.
		if k.isConfigured() || k.inZone || k.Origin == keylist.LookedUp || !k.Revoked.IsZero() {
			report.add(KeyResult{Key: k.Key, Signs: k.belongsToName()})
		}
	}
	if !slices.ContainsFunc(known, KeyEntry.isConfigured) { // Pinned keys are the only keys of their name.
		d.addPublished(ctx, name, &report)
	}
	if len(report.Results) == 0 {
		return report, fmt.Errorf("no key of %s is found%s; give a file with its KEY record, or its fingerprint", name, report.zoneNote())
	}
	everywhere, err := d.findKeys(ctx, func(k keylist.Key) bool { return report.has[k.Fingerprint] })
	for i := range report.Results {
		r := &report.Results[i]
		if r.Why = whySkipped(r.Key, everywhere); r.Why != "" {
			r.Result = Skipped
		} else {
			r.Signs = false
		}
	}
	return report, err
}

func (d Direct) addPublished(ctx context.Context, name wire.Name, report *KeyReport) {
	if report.ZoneUnasked = d.LookUp == nil; report.ZoneUnasked {
		return
	}
	published, err := d.LookUp(ctx, name)
	for _, key := range published {
		report.add(KeyResult{Key: keylist.Describe(key)})
	}
	if err != nil {
		report.ZoneError = err.Error()
	}
}

func (r *KeyReport) zoneNote() string {
	switch {
	case r.ZoneUnasked:
		return " in the store, and without the proxy's UPSTREAM the zone cannot be asked"
	case r.ZoneError != "":
		return " in the store, and the zone gave no answer (" + r.ZoneError + ")"
	}
	return ""
}

func whySkipped(key keylist.Key, entries []KeyEntry) string {
	for _, other := range entries {
		switch {
		case other.Fingerprint != key.Fingerprint, !other.Revoked.IsZero():
		case other.Origin == keylist.Own:
			return "it is the proxy's own key"
		case other.Name == key.Name:
		case other.Origin == keylist.Pinned:
			return "it is pinned for " + other.Name
		case other.belongsToName():
			return "it has signed as " + other.Name
		}
	}
	return ""
}

func (d Direct) restore(ctx context.Context, req KeyRequest) (report KeyReport, _ error) {
	found, err := d.findKeys(ctx, req.filter())
	if err != nil {
		return report, err
	}
	var (
		keys  []keylist.Key
		texts []string
	)
	for _, k := range found {
		if !k.Revoked.IsZero() && !report.has[k.Fingerprint] {
			report.add(KeyResult{Key: k.Key, Result: Restored})
			keys, texts = append(keys, k.Key), append(texts, k.Fingerprint.String())
		}
	}
	switch {
	case len(keys) == 0:
		return report, errors.New("no such key is revoked")
	case len(keys) > 1 && req.Name != "": // Undoing today's mistake must not bring back last year's thief.
		return report, fmt.Errorf("%s has %d revoked keys; restore each by its fingerprint: %s", req.Name, len(keys), strings.Join(texts, ", "))
	}
	_, err = d.Keys.Restore(ctx, keys, time.Now())
	return report, err
}
