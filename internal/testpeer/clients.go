package testpeer

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
)

// Dig asks once, and returns what dig printed, whatever its exit code.
func Dig(t testing.TB, server netip.AddrPort, args ...string) string {
	t.Helper()
	out, _ := Run(t, "", "dig", digArgs(server, args)...)
	return out
}

// MustDig is Dig for a server that has to reply.
func MustDig(t testing.TB, server netip.AddrPort, args ...string) string {
	t.Helper()
	return MustRun(t, "", "dig", digArgs(server, args)...)
}

// MustKdig is MustDig with Knot's program.
func MustKdig(t testing.TB, server netip.AddrPort, args ...string) string {
	t.Helper()
	return MustRun(t, "", "kdig", append(aimAt(server), args...)...)
}

func digArgs(server netip.AddrPort, args []string) []string {
	return slices.Concat([]string{"-r", "+tries=1"}, aimAt(server), args)
}

func aimAt(server netip.AddrPort) []string {
	return []string{"@" + server.Addr().String(), "-p", fmt.Sprint(server.Port()), fmt.Sprint("+timeout=", waitLimit.Seconds())}
}

// Nsupdate sends one update, and returns all that nsupdate printed: nothing, if all went well.
func Nsupdate(t testing.TB, server netip.AddrPort, commands string, args ...string) string {
	t.Helper()
	out, err := Run(t, fmt.Sprintf("server %s %d\n%s\nsend\n", server.Addr(), server.Port(), commands), "nsupdate", args...)
	if err != nil {
		out += err.Error()
	}
	return out
}
