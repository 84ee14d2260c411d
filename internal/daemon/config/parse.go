package config

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/caarlos0/env/v11"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

// A Definition describes one setting.
type Definition struct {
	// Name is without the prefix.
	Name, Default, Help string

	choices []string
	field   reflect.StructField
}

// Definitions returns the settings, routes and issuers aside, in the order of the help.
func Definitions() []Definition { return definitions(reflect.TypeFor[Settings]()) }

// IssuerDefinitions returns the settings of one issuer, without its prefix.
func IssuerDefinitions() []Definition { return definitions(reflect.TypeFor[Issuer]()) }

func definitions(t reflect.Type) (all []Definition) {
	for _, field := range reflect.VisibleFields(t) {
		if name := field.Tag.Get("env"); name != "" {
			d := Definition{Name: name, Default: field.Tag.Get("envDefault"), Help: field.Tag.Get("help"), field: field}
			if choices := field.Tag.Get("oneOf"); choices != "" {
				d.choices = strings.Split(choices, ",")
			}
			all = append(all, d)
		}
	}
	return all
}

// Values are settings as text, by their names without the prefix.
type Values map[string]string

// FromEnvironment picks the settings out of a list such as os.Environ returns.
func FromEnvironment(environ []string) Values {
	values := Values{}
	for key, value := range env.ToMap(environ) {
		if name, ok := strings.CutPrefix(key, Prefix); ok && !injected(name, value) {
			values[name] = value
		} else if key == systemdStateDir {
			values[systemdStateDirKey] = value
		} else if !ok && nearPrefix.MatchString(key) && value != "" {
			values[misspeltKey+key] = value
		}
	}
	return values
}

// nearPrefix matches our prefix as it is mistyped, or with what an environment file can leave
// in front of it: a byte-order mark, spaces or "export".
var nearPrefix = regexp.MustCompile(`(?i)^[\s\x{FEFF}\x{200B}]*(export\s+)?SIG[0O]_?PROXY_`)

// misspeltKey goes before the whole name of such a variable among the [Values].
const misspeltKey = "=?"

// checkMisspelt refuses a variable that is meant as a setting which is not otherwise given.
// Ignoring it could leave a protection such as REQUIRE_SIGNED off.
func (v Values) checkMisspelt(variable string, known map[string]Definition) error {
	name := strings.ToUpper(nearPrefix.ReplaceAllString(variable, ""))
	_, isSetting := known[asFirst(name)]
	if _, given := v[name]; !isSetting || given {
		return nil
	}
	return fmt.Errorf("%s%s: the variable is spelt %+q, so it would be ignored; write it in capitals, with the digit 0 in SIG0PROXY", Prefix, name, variable)
}

// Has reports whether a setting has a value. An empty one, quoted or not, means the default.
func (v Values) Has(name string) bool { return textfile.Unquote(v[name]) != "" }

// serviceLink matches the variables that Kubernetes makes for a Service whose name
// is, or begins with, ours.
var serviceLink = regexp.MustCompile(`^PORT$|(^|_)(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?)$`)

func injected(name, value string) bool {
	return serviceLink.MatchString(name) || strings.HasSuffix(name, "_PORT") && strings.Contains(value, "://")
}

// AddFlags defines a flag for each setting. One that is given overrides its value in v.
func (v Values) AddFlags(flags *flag.FlagSet) {
	for _, d := range Definitions() {
		help := d.Help
		if d.choices != nil {
			help += "\none of: " + strings.Join(d.choices, ", ")
		}
		flags.Var(&flagValue{v, d}, flagName(d.Name), help)
	}
}

func flagName(setting string) string { return strings.ToLower(strings.ReplaceAll(setting, "_", "-")) }

type flagValue struct {
	values Values
	Definition
}

func (f *flagValue) String() string   { return f.Default }
func (f *flagValue) IsBoolFlag() bool { return f.field.Type.Kind() == reflect.Bool }

func (f *flagValue) Set(text string) error {
	f.values[f.Name] = text
	return nil
}

// Parse checks the values and their combination. It reads no file but a resolv.conf.
func (v Values) Parse() (*Settings, error) { return v.parse((*Settings).validate) }

func (v Values) parse(validate func(*Settings) error) (*Settings, error) {
	known := v.known()
	texts := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(v)) {
		if name == systemdStateDirKey {
			continue
		}
		if variable, ok := strings.CutPrefix(name, misspeltKey); ok {
			if err := v.checkMisspelt(variable, known); err != nil {
				return nil, err
			}
			continue
		}
		d, ok := known[name]
		if !ok {
			return nil, unknownSetting(name, known)
		}
		text, err := d.check(v[name])
		if err != nil {
			return nil, fmt.Errorf("%s%s: %w", Prefix, name, err)
		}
		texts[Prefix+name] = text
	}
	s, err := env.ParseAsWithOptions[Settings](env.Options{Prefix: Prefix, Environment: texts})
	if err != nil { // A resolv.conf has changed since it was checked.
		return nil, parseCause(err)
	}
	for i := range s.Routes {
		s.Routes[i].Prefix = routePrefix(i)
		s.Routes[i].fromResolvConf = namesResolvConf(texts[Prefix+routePrefix(i)+"UPSTREAM"])
	}
	for i := range s.Issuers {
		s.Issuers[i].Prefix = issuerPrefix(i)
	}
	s.fromResolvConf = namesResolvConf(texts[Prefix+"UPSTREAM"])
	s.chooseFolders(texts[Prefix+"REPLAY_STORE"] != "", v[systemdStateDirKey])
	if err := validate(&s); err != nil {
		return nil, err
	}
	return &s, nil
}

func routePrefix(i int) string { return "ROUTES_" + strconv.Itoa(i) + "_" }

func issuerPrefix(i int) string { return "ISSUERS_" + strconv.Itoa(i) + "_" }

// known returns the names that may be set: routes and issuers count up from 0 without a gap.
func (v Values) known() map[string]Definition {
	known := map[string]Definition{}
	for _, d := range Definitions() {
		known[d.Name] = d
	}
	v.addNumbered(known, routePrefix, definitions(reflect.TypeFor[Route]()))
	v.addNumbered(known, issuerPrefix, IssuerDefinitions())
	return known
}

func (v Values) addNumbered(known map[string]Definition, prefix func(int) string, settings []Definition) {
	for i, used := 0, true; used; i++ {
		used = false
		for _, d := range settings {
			name := prefix(i) + d.Name
			_, set := v[name]
			known[name], used = d, used || set
		}
	}
}

// check parses one value on its own, so that an error can name the setting and say
// what it takes. It returns the text in the form that the whole is parsed from.
func (d Definition) check(written string) (string, error) {
	text, err := d.unquote(written)
	if err != nil || text == "" {
		return "", err
	}
	// "${A},${B}" gives such a list if both are unset. The tag marks those that would then allow more.
	if effect := d.field.Tag.Get("ifEmpty"); effect != "" && strings.TrimSpace(strings.ReplaceAll(text, ",", "")) == "" {
		return "", fmt.Errorf("%q has only commas, which would %s; fill it in, or leave it unset", text, effect)
	}
	if d.choices != nil {
		if text = strings.ToLower(text); !slices.Contains(d.choices, text) {
			return "", fmt.Errorf("%q is not one of %s", text, strings.Join(d.choices, ", "))
		}
	}
	one := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "Value", Type: d.field.Type, Tag: `env:"V"`}}))
	err = env.ParseWithOptions(one.Interface(), env.Options{Environment: map[string]string{"V": text}})
	value := one.Elem().Field(0)
	switch {
	case err == nil && value.IsZero() && d.field.Tag.Get("zero") == "refuse":
		return "", errors.New("0 would let nothing through; give a larger value, or leave it unset")
	case err == nil && (!value.CanInt() || value.Int() >= 0):
		return text, nil
	case d.field.Type == reflect.TypeFor[time.Duration]():
		return "", fmt.Errorf("%q is not a length of time; write it as 500ms, 5s or 1h", text)
	case value.Kind() == reflect.Bool:
		return "", fmt.Errorf("%q is neither true nor false", text)
	case d.field.Type == reflect.TypeFor[Size](): // Its own error says what it takes.
	case value.CanInt() || value.CanUint():
		return "", fmt.Errorf("%q is not a whole number, or is out of range; write it with digits only", text)
	}
	return "", parseCause(err)
}

// parseCause returns the error of our own parser, which the library's error hides.
func parseCause(err error) error {
	if parse, ok := errors.AsType[env.ParseError](err); ok {
		return parse.Err
	}
	return err
}

var numbered = regexp.MustCompile(`^(ROUTES|ISSUERS)_\d+_`)

// asFirst returns the same setting of the first route or issuer.
func asFirst(name string) string { return numbered.ReplaceAllString(name, "${1}_0_") }

func unknownSetting(name string, known map[string]Definition) error {
	hint := `"sig0proxy serve --help" lists them`
	if _, ok := known[asFirst(name)]; ok {
		list, _, _ := strings.Cut(strings.ToLower(name), "_")
		hint = "number the " + list + " 0, 1, 2 and so on, without a gap"
	} else if near := nearest(name, known); near != "" {
		hint = "did you mean " + Prefix + near + "?"
	}
	return fmt.Errorf("%s%s: there is no such setting; %s", Prefix, name, hint)
}

// nearest returns the known name that is fewest edits away, if it is close.
func nearest(name string, known map[string]Definition) (best string) {
	limit := 4
	for _, candidate := range slices.Sorted(maps.Keys(known)) {
		if d := editDistance(strings.ToUpper(name), candidate); d < limit {
			best, limit = candidate, d
		}
	}
	return best
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
