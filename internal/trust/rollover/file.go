package rollover

import (
	"cmp"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const format = 1

type file struct {
	Format int                   `json:"format"`
	Zones  map[string]trustPoint `json:"zones"`
}

// base64Text is checked as it is read. A damaged revoked key would match nothing, and so the
// real key would be trusted again.
type base64Text string

func (t *base64Text) UnmarshalText(text []byte) error {
	data, err := base64.StdEncoding.AppendDecode(nil, text)
	*t = base64Text(base64.StdEncoding.EncodeToString(data))
	return err
}

// Path returns the file in a state folder that stores what has been learned about anchors.
func Path(dir string) string { return filepath.Join(dir, "anchors.json") }

func load(path string) (map[wire.Name]trustPoint, error) {
	points := map[wire.Name]trustPoint{}
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return points, nil
	} else if err != nil {
		return nil, err
	}
	var f file
	err = json.Unmarshal(text, &f)
	if f.Format > format {
		return nil, fmt.Errorf("%s has format %d, and this version reads %d; run the newer one", path, f.Format, format)
	}
	if err == nil && f.Format != format {
		err = errors.New("it has no format number")
	}
	for zone, p := range f.Zones {
		name, nameErr := wire.ParseName(zone)
		if _, twice := points[name]; twice && nameErr == nil {
			nameErr = fmt.Errorf("it has %s twice", name)
		}
		points[name], err = p, cmp.Or(err, nameErr)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged (%w); restore it, or remove it once TRUST_ANCHORS is up to date", path, err)
	}
	return points, nil
}

// save replaces the file in one step, so that a crash leaves the old one or the new.
func save(path string, points map[wire.Name]trustPoint) error {
	f := file{Format: format, Zones: map[string]trustPoint{}}
	for zone, p := range points {
		f.Zones[zone.String()] = p
	}
	text, err := json.MarshalIndent(f, "", "  ")
	if err != nil {
		return err
	}
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	next, err := os.CreateTemp(dir, filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = next.Write(append(text, '\n'))
	if err = cmp.Or(err, next.Sync(), next.Close()); err == nil {
		err = os.Rename(next.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(next.Name()))
	}
	if folder, err := os.Open(dir); err == nil {
		_ = folder.Sync() // Not every system can.
		_ = folder.Close()
	}
	return nil
}
