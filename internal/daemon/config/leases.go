package config

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// Labels are names of one label.
type Labels []string

// UnmarshalText reads a list of labels, or "none". In the list, "default" stands for those
// that are reserved by default.
func (l *Labels) UnmarshalText(text []byte) error {
	*l = (Labels{})
	if strings.EqualFold(string(text), "none") {
		return nil
	}
	var groups [][]string
	err := parseList(&groups, text, func(s string) ([]string, error) {
		switch name, err := wire.ParseName(s); {
		case strings.EqualFold(s, "default"):
			return names.DefaultReserved, nil
		case err != nil || name == wire.Root || name.Parent() != wire.Root || name.IsWildcard() || strings.ContainsAny(s, " \t\n"):
			return nil, fmt.Errorf("%q is not one label; write labels as www,mail; to reserve a whole name, use a deny rule", s)
		}
		return []string{s}, nil
	})
	if *l = slices.Concat(groups...); err == nil && len(*l) == 0 {
		return fmt.Errorf("%q has no label; to reserve no labels, write none", text)
	}
	return err
}

// Registrar returns the settings for leases and names, which are kept in l.
func (s *Settings) Registrar(l ledger.Ledger) names.Options {
	return names.Options{
		Leases: s.Leases, LeaseMin: s.LeaseMin, LeaseMax: s.LeaseMax, KeyLeaseMax: s.KeyLeaseMax, ClaimLease: s.ClaimLease,
		MaxNames: s.MaxNames, MaxNamesPerSource: s.MaxNamesPerSource, MaxNamesPerKey: s.MaxNamesPerKey,
		MaxRecordsPerType: s.MaxRecordsPerType, Reserved: s.ReservedNames, Ledger: l,
	}
}

// KeepsNames reports whether leases or owners are stored with these files.
func (s *Settings) KeepsNames(f *Files) bool { return s.Leases || f.Policy.KeepsState() }

// needsLastingStore returns a Fault if a setting keeps names and the only store is memory.
func (s *Settings) needsLastingStore(keepsNames bool, setting, what string) error {
	return faultIf(keepsNames && !s.HasLastingStore(), setting,
		what+" a store that survives a restart; set STATE_DIR and leave REPLAY_STORE unset, or set REPLAY_STORE to a Redis")
}

func (s *Settings) validateLeases() error {
	seconds := func(lease time.Duration, setting string) error {
		return faultIf(lease < time.Second || lease%time.Second != 0 || lease > math.MaxUint32*time.Second, setting,
			"a lease is a whole number of seconds, from 1 to 4294967295")
	}
	return cmp.Or(
		seconds(s.LeaseMin, "LEASE_MIN"), seconds(s.LeaseMax, "LEASE_MAX"), seconds(s.KeyLeaseMax, "KEY_LEASE_MAX"),
		faultIf(s.LeaseMax < s.LeaseMin, "LEASE_MAX", fmt.Sprintf("less than LEASE_MIN, which is %s", s.LeaseMin)),
		faultIf(s.KeyLeaseMax < s.LeaseMax, "KEY_LEASE_MAX", fmt.Sprintf("less than LEASE_MAX, which is %s; a KEY must last as long as its records", s.LeaseMax)),
		faultIf(s.ClaimLease != 0 && s.ClaimLease < s.LeaseMin, "CLAIM_LEASE", fmt.Sprintf("less than LEASE_MIN, which is %s; 0 turns it off", s.LeaseMin)),
		s.needsLastingStore(s.Leases, "LEASES", "it needs"),
	)
}
