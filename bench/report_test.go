//go:build linux

package bench

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// headerLines are those of a table before its rows.
const headerLines = 2

// root is the checkout, and the pages are those in it that have figures.
const (
	root            = ".."
	performancePage = "docs/reference/performance.md"
	floodPage       = "docs/concepts/flood.md"
	readmePage      = "README.md"
)

// headline names the rows that the README repeats.
var headline = []string{"SIG(0) query, ", "Forged query, ", "Plain UDP, 100 client sockets", "Cache hit, 100 client sockets"}

// publish prints a table and, with -write, puts it between its markers in a page. It
// returns what the page then has there.
func publish(b *testing.B, page, name, table string) string {
	b.Helper()
	fmt.Printf("\n%s\n", table)
	if !*write {
		return table
	}
	path := filepath.Join(root, page)
	text := string(testpeer.Must(os.ReadFile(path)))
	at := regexp.MustCompile(`(?s)<!-- ` + name + ` -->\n(.*?)<!-- end -->`).FindStringSubmatchIndex(text)
	if at == nil {
		b.Fatalf("%s has no marker for %s", path, name)
	}
	if someRows := strings.Contains(flag.Lookup("test.bench").Value.String(), "/"); someRows && strings.HasPrefix(table, "|") {
		table = mergeRows(text[at[2]:at[3]], table)
	}
	if err := os.WriteFile(path, []byte(text[:at[2]]+table+text[at[3]:]), 0o644); err != nil {
		b.Fatal(err)
	}
	return table
}

// mergeRows puts each fresh row in the place of the old one with its first cell. A new row
// follows the fresh row before it, or comes first.
func mergeRows(old, fresh string) string {
	lines, more := slices.Collect(strings.Lines(old)), slices.Collect(strings.Lines(fresh))
	if len(lines) == 0 || lines[0] != more[0] {
		return fresh
	}
	at := headerLines - 1
	for _, row := range more[headerLines:] {
		if i := slices.IndexFunc(lines, func(line string) bool { return cells(line)[0] == cells(row)[0] }); i >= 0 {
			at, lines[i] = i, row
		} else {
			at++
			lines = slices.Insert(lines, at, row)
		}
	}
	return strings.Join(lines, "")
}

func cells(row string) []string { return strings.Split(strings.Trim(row, "| \n"), " | ") }

func publishComparisons(b *testing.B, all []comparison) {
	b.Helper()
	var t strings.Builder
	t.WriteString("| Work | Yardstick | CPU ratio | CPU, µs | Thousands a second | p50, p99, ms | Peak MB |\n|---|---|--:|--:|--:|--:|--:|\n")
	for _, c := range all {
		pair := func(figure func(*subject) string) string {
			if c.yardstick.load == nil {
				return figure(c.ours)
			}
			return figure(c.ours) + "/" + figure(c.yardstick)
		}
		fmt.Fprintf(&t, "| %s | %s | **%.2f** | %.1f/%.1f | %s | %s, %s | %s |\n",
			c.work, c.yardstick.name, c.ratio(), median(c.ours.micros), median(c.yardstick.micros),
			pair(func(s *subject) string { return fmt.Sprintf("%.1f%s", median(s.perSecond)/1000, s.loss()) }),
			pair(func(s *subject) string { return fmt.Sprintf("%.2f", median(s.p50)) }),
			pair(func(s *subject) string { return fmt.Sprintf("%.1f", median(s.p99)) }),
			pair(func(s *subject) string { return fmt.Sprintf("%.0f", s.peakMB) }))
	}
	if table := publish(b, performancePage, "ratios", t.String()); *write {
		rows := slices.Collect(strings.Lines(table))[headerLines:]
		drawChart(b, rows)
		publishHeadline(b, rows)
	}
}

// publishHeadline copies the work, the yardstick and the ratio of some rows to the README.
func publishHeadline(b *testing.B, rows []string) {
	b.Helper()
	table := "| Work | Against | Our CPU, as a multiple |\n|---|---|--:|\n"
	for _, row := range rows {
		if c := cells(row); slices.ContainsFunc(headline, func(work string) bool { return strings.HasPrefix(c[0], work) }) {
			table += "| " + strings.Join(c[:3], " | ") + " |\n"
		}
	}
	publish(b, readmePage, "headline", table)
}

// loss is what follows a rate. It is empty if no request was lost.
func (s *subject) loss() string {
	if lost := median(s.lossPercent); lost > 0 {
		return fmt.Sprintf(" (%.2g%% lost)", lost)
	}
	return ""
}

// drawChart draws the ratio of each row as a bar, against a line at 1.
func drawChart(b *testing.B, rows []string) {
	b.Helper()
	const left, unit, top, row = 250, 280, 56, 42
	height := top + row*len(rows) + 12
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="%[1]d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="760" height="%[1]d" fill="#fff"/>
<text x="16" y="24" font-size="15" font-weight="bold">CPU per request, as a multiple of its yardstick (less is better)</text>
<line x1="%[2]d" x2="%[2]d" y1="%[3]d" y2="%[4]d" stroke="#59636e" stroke-dasharray="4 3"/>
<text x="%[2]d" y="%[5]d" text-anchor="middle" font-size="11" fill="#59636e">1 ×</text>
`, height, left+unit, top-6, height-12, top-10)
	for i, line := range rows {
		c := cells(line)
		work, yardstick, ratio := c[0], c[1], testpeer.Must(strconv.ParseFloat(strings.Trim(c[2], "*"), 64))
		y, width := top+row*i, ratio*unit
		fmt.Fprintf(&svg, `<text x="16" y="%d">%s</text><text x="16" y="%d" font-size="11" fill="#59636e">against %s</text>
<rect x="%d" y="%d" width="%.0f" height="22" fill="#2f6fba"/><text x="%.0f" y="%d">%.2f ×</text>
`, y+13, work, y+27, yardstick, left, y+5, width, left+width+6, y+21, ratio)
	}
	if err := os.WriteFile("../docs/reference/performance.svg", []byte(svg.String()+"</svg>\n"), 0o644); err != nil {
		b.Fatal(err)
	}
}
