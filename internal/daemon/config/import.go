package config

import (
	"cmp"
	"maps"
	"slices"
)

// ParseImport is [Values.ParseStore] with the settings that say how long leases last, and how many
// marks fit.
func (v Values) ParseImport() (*Settings, error) {
	also := []string{"LEASE_MIN", "LEASE_MAX", "KEY_LEASE_MAX", "CLAIM_LEASE", "REPLAY_CAPACITY"}
	v = maps.Clone(v)
	maps.DeleteFunc(v, func(name, _ string) bool { return !isStoreSetting(name) && !slices.Contains(also, name) })
	return v.parse(func(s *Settings) error { return cmp.Or(s.validateStore(), s.validateLeases()) })
}
