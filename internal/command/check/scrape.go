package check

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

// maxMetrics is far more than a proxy's metrics take.
const maxMetrics = 4 << 20

// scrapeStore returns why a running proxy's updates would fail, as far as its metrics tell.
// It is for a proxy that has no socket. known is false if there is none at HTTP_LISTEN.
func (c *checker) scrapeStore(ctx context.Context) (known bool, fault error) {
	store := c.scrape(ctx, "sig0proxy_replay_store_")
	up, known := store["up"]
	switch entries, capacity := store["entries"], store["capacity"]; {
	case !known || up == 1:
		return known, nil
	case capacity > 0 && entries >= capacity-1: // A SIGZERO leaves two marks.
		return true, remedy.With(fmt.Errorf("%w: the running proxy holds %.0f of %.0f marks", replay.ErrFull, entries, capacity), replay.RaiseCapacity)
	}
	return true, remedy.With(errors.New("the running proxy's store takes no updates"),
		`the last "updates will fail" line in its log gives the cause; if STATE_DIR has been moved, put it back`)
}

// auditLog warns if a running proxy has refused updates for want of room in its log. It cannot
// be a failure, because the count does not say whether that still goes on.
func (c *checker) auditLog(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if n := c.scrape(ctx, "sig0proxy_rejections_total")[`{reason="log_blocked"}`]; n > 0 {
		c.warn("log", fmt.Sprintf("since it started, the running proxy has refused %.0f updates as log_blocked; make sure that something reads its standard error", n))
	}
}

// scrape returns the metrics whose names begin with prefix, by the rest of the name.
func (c *checker) scrape(ctx context.Context, prefix string) map[string]float64 {
	if c.settings.HTTPListen == "" {
		return nil
	}
	address := url.URL{Scheme: "http", Host: c.settings.HTTPListen, Path: "/metrics"}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return nil
	}
	// A transport of our own follows no redirect, and uses no HTTP proxy.
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
	if err != nil {
		return nil
	}
	defer response.Body.Close()
	found := map[string]float64{}
	for lines := bufio.NewScanner(io.LimitReader(response.Body, maxMetrics)); lines.Scan(); {
		rest, ours := strings.CutPrefix(lines.Text(), prefix)
		name, text, _ := strings.Cut(rest, " ")
		if value, err := strconv.ParseFloat(text, 64); ours && err == nil {
			found[name] = value
		}
	}
	return found
}
