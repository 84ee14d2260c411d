package policy

import (
	"fmt"
	"slices"
	"strings"
)

// maxFindings is how many rules get a warning each. The log must not fill up at every reload.
const maxFindings = 50

// warnOfMistakes adds a warning for each rule that does not do what it seems to.
func (p *Policy) warnOfMistakes(rules []*Rule) {
	found := append(misplacedStars(rules), p.ineffective(rules)...)
	// A deny rule that fails lets someone in, so those come first.
	denying := slices.DeleteFunc(slices.Clone(found), func(f finding) bool { return !f.rule.denies() })
	found = slices.Concat(denying, slices.DeleteFunc(found, func(f finding) bool { return f.rule.denies() }))
	for i, f := range found[:min(len(found), maxFindings)] {
		w := warning{text: f.rule.place() + ": " + f.advice}
		if i == maxFindings-1 {
			w.repeats = len(found) - maxFindings
		}
		p.warnings = append(p.warnings, w.String())
	}
}

// misplacedStars finds each "*" that was probably meant to match many names, and matches only
// itself. One that is written "\*" is taken to be meant.
func misplacedStars(rules []*Rule) (found []finding) {
	for _, r := range rules {
		words := strings.Fields(r.text)
		if i := slices.IndexFunc(words, hasInnerStar); i >= 0 {
			found = append(found, finding{r, fmt.Sprintf(
				`the "*" in %s matches only itself, because a wildcard is a whole first label; write a rule for each name, or \* if that is meant`, words[i])})
		} else if r.op == opUpdate && r.span == atOrBelow && r.anchor.IsWildcard() && strings.HasPrefix(words[3], "*") {
			found = append(found, finding{r, fmt.Sprintf(
				`after subdomain, the "*" in %s matches only itself; write wildcard %[1]s, or \* if that is meant`, words[3])})
		}
	}
	return found
}

func hasInnerStar(word string) bool {
	return word != "*" && strings.Contains(strings.ReplaceAll(strings.TrimPrefix(word, "*."), `\*`, ""), "*")
}
