package testpeer

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// It keeps no connection, which the proxy would count among its own.
var webClient = http.Client{Timeout: waitLimit, Transport: &http.Transport{DisableKeepAlives: true}}

// Get fetches a path from a host and port. Without a response, the status is 0 and the
// body says why.
func Get(address, path string) (status int, body string) {
	response, err := webClient.Get("http://" + address + path)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(text)
}

// Metrics are the values of one scrape, by series: a name, and any labels in braces.
type Metrics map[string]float64

// Scrape reads the metrics of a proxy whose HTTP_LISTEN is address.
func Scrape(address string) (Metrics, error) {
	status, body := Get(address, "/metrics")
	if status != http.StatusOK {
		return nil, fmt.Errorf("/metrics: %d %s", status, body)
	}
	metrics := Metrics{}
	for line := range strings.Lines(body) {
		if at := strings.LastIndexByte(line, ' '); at > 0 && line[0] != '#' {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[at:]), 64)
			if err != nil {
				return nil, fmt.Errorf("/metrics: %w", err)
			}
			metrics[line[:at]] = value
		}
	}
	return metrics, nil
}

// Sum adds up the series that begin with prefix.
func (m Metrics) Sum(prefix string) (sum float64) {
	for series, value := range m {
		if strings.HasPrefix(series, prefix) {
			sum += value
		}
	}
	return sum
}
