//go:build linux

package bench

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func publishComparisons(b *testing.B, all []comparison) {
	b.Helper()
	publish(b, "performance.md", "ratios", ratioTable(all))
	publish(b, "performance.md", "figures", figureTable(all))
	drawChart(b, all)
}

func ratioTable(all []comparison) string {
	var t strings.Builder
	t.WriteString("| Work | CPU, µs | Yardstick | CPU, µs | Ratio |\n|---|--:|---|--:|--:|\n")
	for _, c := range all {
		fmt.Fprintf(&t, "| %s | %.1f | %s | %.1f | **%.2f** |\n",
			c.work, median(c.ours.micros), c.yardstick.name, median(c.yardstick.micros), c.ratio())
	}
	return t.String()
}

func figureTable(all []comparison) string {
	var t strings.Builder
	t.WriteString("| Work | Who | Requests a second | Lost, % | p50, ms | p99, ms | Peak MB |\n|---|---|--:|--:|--:|--:|--:|\n")
	for _, c := range all {
		for i, s := range []*subject{c.ours, c.yardstick} {
			if s.load != nil {
				fmt.Fprintf(&t, "| %s | %s | %.0f | %.2f | %.2f | %.2f | %.0f |\n", []string{c.work, ""}[i], s.name,
					median(s.perSecond), median(s.lossPercent), median(s.p50), median(s.p99), s.peakMB)
			}
		}
	}
	return t.String()
}

// drawChart draws each ratio as a bar, against a line at 1.
func drawChart(b *testing.B, all []comparison) {
	b.Helper()
	if !*write {
		return
	}
	const left, unit, top, row = 250, 280, 56, 42
	height := top + row*len(all) + 12
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="%[1]d" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="760" height="%[1]d" fill="#fff"/>
<text x="16" y="24" font-size="15" font-weight="bold">CPU per request, as a multiple of its yardstick (less is better)</text>
<line x1="%[2]d" x2="%[2]d" y1="%[3]d" y2="%[4]d" stroke="#59636e" stroke-dasharray="4 3"/>
<text x="%[2]d" y="%[5]d" text-anchor="middle" font-size="11" fill="#59636e">1 ×</text>
`, height, left+unit, top-6, height-12, top-10)
	for i, c := range all {
		y, width := top+row*i, c.ratio()*unit
		fmt.Fprintf(&svg, `<text x="16" y="%d">%s</text><text x="16" y="%d" font-size="11" fill="#59636e">against %s</text>
<rect x="%d" y="%d" width="%.0f" height="22" fill="#2f6fba"/><text x="%.0f" y="%d">%.2f ×</text>
`, y+13, c.work, y+27, c.yardstick.name, left, y+5, width, left+width+6, y+21, c.ratio())
	}
	if err := os.WriteFile("../docs/performance.svg", []byte(svg.String()+"</svg>\n"), 0o644); err != nil {
		b.Fatal(err)
	}
}
