package server

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

func (s *Server) announce(files *config.Files) {
	line := s.log.Info().Str("version", s.version).
		Strs("listen", texts(s.listeners.Endpoints())).Strs("upstream", texts(s.settings.Addresses)).
		Stringer("upstream_sign", s.settings.Scheme()).Int("routes", len(s.settings.Routes)).
		Str("replay_store", s.describeStore())
	describeFiles(line, files).Msg("serving")
}

func texts[T fmt.Stringer](items []T) (all []string) {
	for _, item := range items {
		all = append(all, item.String())
	}
	return all
}

func describeFiles(line *zerolog.Event, files *config.Files) *zerolog.Event {
	if files.HostKey != nil {
		key := files.HostKey.Public()
		line.Str("host_key", fmt.Sprintf("%s/%s/%d", key.Name(), key.Algorithm(), key.Tag())).Stringer("host_key_fingerprint", fingerprint.Of(key))
	}
	if key := files.Routes[0].TSIG; key != nil {
		line.Stringer("upstream_tsig_key", key.Name())
	}
	return line.Int("trusted_keys", len(files.TrustedKeys)).Int("tsig_keys", len(files.TSIGKeys)).Int("rules", files.Policy.Len())
}

// Warnings returns what is allowed in a configuration, but probably not meant.
func Warnings(s *config.Settings, files *config.Files) (warnings []string) {
	sigZeroClients := len(files.TrustedKeys) > 0 || len(s.KeyZones) > 0 || len(s.Issuers) > 0
	onlyToken := !sigZeroClients && slices.ContainsFunc(s.AllRoutes(), func(r config.Route) bool { return r.TokenFile != "" })
	if files.HostKey == nil && s.SignReplies != "never" && !onlyToken {
		warnings = append(warnings, "no HOST_KEY: SIG(0) and SIGZERO clients get unsigned replies; if you want that, set SIGN_REPLIES=never")
	}
	if s.RequireSigned && !sigZeroClients && len(files.TSIGKeys) == 0 {
		warnings = append(warnings, "REQUIRE_SIGNED is set, but no client can be verified; set TRUSTED_KEYS, TSIG_KEYS or KEY_ZONES")
	}
	weak := func(key *tsig.Key) {
		if key != nil && key.Weak() {
			warnings = append(warnings, fmt.Sprintf("the TSIG key %s uses HMAC-MD5, which RFC 8945 says not to use; move to hmac-sha256", key.Name()))
		}
	}
	for _, key := range files.TSIGKeys {
		weak(key)
	}
	for _, r := range files.Routes {
		weak(r.TSIG)
	}
	warnings = append(warnings, files.Policy.Warnings()...)
	warnings = append(warnings, leftBehind(s)...)
	slices.Sort(warnings)
	return slices.Compact(warnings)
}

func withBindHint(err error) error {
	switch {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; use a port from 1024 up, or grant CAP_NET_BIND_SERVICE", err)
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; stop what is listening there, or choose another address", err)
	}
	return err
}
