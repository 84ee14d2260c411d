package listener

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const anyOrigin = "*"

var originHost = regexp.MustCompile(`^[a-z0-9_-]+(\.[a-z0-9_-]+)*\.?$`)

// ParseOrigin reads "*" or scheme://host[:port], and returns it as browsers spell it
// in their Origin header (RFC 6454, 6.2).
func ParseOrigin(s string) (string, error) {
	if s == anyOrigin {
		return s, nil
	}
	bad := fmt.Errorf("%q is not an origin; write it as https://app.example.test, in ASCII and without a path, or * for all", s)
	plain := strings.ToLower(strings.TrimSuffix(s, "/"))
	u, err := url.Parse(plain)
	if err != nil || plain != u.Scheme+"://"+u.Host {
		return "", bad
	}
	host := u.Hostname()
	if addr, err := netip.ParseAddr(host); err == nil && addr.Is6() && u.Host[0] == '[' {
		host = "[" + addr.String() + "]"
	} else if !originHost.MatchString(host) {
		return "", bad
	}
	origin := u.Scheme + "://" + host
	if u.Port() == "" {
		return origin, nil
	}
	switch port, err := strconv.ParseUint(u.Port(), 10, 16); {
	case err != nil || port == 0:
		return "", bad
	case u.Scheme == "https" && port == 443, u.Scheme == "http" && port == 80:
		return origin, nil
	default:
		return fmt.Sprintf("%s:%d", origin, port), nil
	}
}

// shareWithOrigin lets a page of a listed origin read the response, and reports
// whether the request is from one. All others are served as if there were no CORS.
func (x httpExchange) shareWithOrigin(r *http.Request) bool {
	origins, header := x.group.config.Origins, x.w.Header()
	if len(origins) == 0 {
		return false
	}
	header.Set("Vary", "Origin")
	switch origin := r.Header.Get("Origin"); {
	case origin == "":
		return false
	case slices.Contains(origins, anyOrigin):
		header.Set("Access-Control-Allow-Origin", anyOrigin)
	case slices.Contains(origins, origin):
		header.Set("Access-Control-Allow-Origin", origin)
	default:
		return false
	}
	header.Set("Access-Control-Expose-Headers", "Age") // RFC 8484, 5.1
	return true
}

// preflight answers a browser that asks whether it may post our media type.
func (x httpExchange) preflight() (status int) {
	header := x.w.Header()
	header.Set("Access-Control-Allow-Methods", "GET, POST")
	header.Set("Access-Control-Allow-Headers", "Content-Type")
	header.Set("Access-Control-Max-Age", "7200")
	return http.StatusNoContent
}

// allowedForPages reports whether a web page may send msg. Its requests come from its
// visitor's address, and must not get what the policy grants to that address.
func (x httpExchange) allowedForPages(msg []byte) bool {
	var m wire.Message
	return m.Scan(msg, x.group.config.SIGZEROType) == nil && !m.IsPrivileged()
}
