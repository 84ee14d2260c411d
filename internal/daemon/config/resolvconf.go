package config

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// ErrResolvConf matches the error of [Values.Parse] for a resolv.conf that gives no servers.
// The setting is right, and the fault may be temporary: at boot, the network
// manager may not have written it yet.
var ErrResolvConf = errors.New("the resolv.conf cannot be used")

type resolvConfError struct{ error }

func (e resolvConfError) Is(target error) bool { return target == ErrResolvConf }
func (e resolvConfError) Unwrap() error        { return e.error }

func isPath(s string) bool {
	if strings.Contains(s, "://") {
		return false
	}
	if info, err := os.Stat(s); err == nil && info.Mode().IsRegular() && filepath.Ext(s) == ".conf" {
		return true
	}
	return strings.ContainsAny(s, `/\`)
}

func readResolvConf(path string) ([]resolverclient.Address, error) {
	servers, err := readNameservers(path)
	switch {
	case err == nil:
		return servers, nil
	case errors.Is(err, fs.ErrNotExist) && !filepath.IsAbs(path) && filepath.Ext(path) != ".conf":
		return nil, err // It is a mistyped address, such as 192.0.2.53/24.
	}
	return nil, resolvConfError{err}
}

func readNameservers(path string) (servers []resolverclient.Address, err error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	for i, line := range strings.Split(text, "\n") {
		if comment := strings.IndexAny(line, "#;"); comment >= 0 {
			line = line[:comment]
		}
		fields := strings.Fields(line)
		if len(fields) == 0 || !strings.EqualFold(fields[0], "nameserver") {
			continue
		}
		if len(fields) == 1 {
			return nil, textfile.Errorf(path, i+1, "nameserver without an address")
		}
		server, err := resolverclient.ParseAddress(fields[1])
		if err != nil {
			return nil, &textfile.Error{File: path, Line: i + 1, Err: err}
		}
		servers = append(servers, server)
	}
	if len(servers) == 0 {
		return nil, &textfile.Error{File: path, Err: errors.New("no nameserver line; the file is not written yet, or is not a resolv.conf")}
	}
	return servers, nil
}
