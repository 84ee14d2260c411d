// Package keyfile reads and writes the files that hold keys: key pairs, KEY
// records, OpenSSH public keys, TPM blobs, TSIG secrets and trust anchors.
//
// Any file may turn out to hold a secret, so errors give the file, the line and
// the cause, and quote only what has been understood as public. The package has
// no state, and its functions are safe for concurrent use.
package keyfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

const (
	privateSuffix = ".private"
	publicSuffix  = ".key"
	tpmSuffix     = ".tpm"
)

// skippedSuffixes are those of private keys, and of backup files, through which
// a withdrawn key would still be trusted.
var skippedSuffixes = []string{privateSuffix, tpmSuffix, "~", "#", ".bak", ".old", ".orig", ".dpkg-old", ".rpmsave"}

// Files returns every file that the readers may open for these paths, whether or
// not it exists. The list changes with the contents of folders, so a watcher
// asks again each time that it looks. An empty path stands for no file.
func Files(paths ...string) []string {
	var files []string
	for _, path := range paths {
		if contents, err := folderContents(path); err == nil || path == "" {
			files = append(files, contents...)
			continue
		}
		files = append(files, path)
		if private, public := pairPaths(path); private == path || exists(private) || !exists(path) {
			files = append(files, private, public)
		}
	}
	slices.Sort(files)
	return slices.Compact(files)
}

// pairPaths returns the two files of the key pair that path stands for.
func pairPaths(path string) (private, public string) {
	base := path
	switch suffix := filepath.Ext(path); suffix {
	case privateSuffix, publicSuffix, ".": // A shell completes the name as far as the dot.
		base = strings.TrimSuffix(path, suffix)
	}
	return base + privateSuffix, base + publicSuffix
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// folderContents lists the key files in dir. Names that begin with a dot include
// Kubernetes' ..data, whose files the folder shows again as links.
func folderContents(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var files []string
	for _, entry := range entries {
		name := strings.ToLower(entry.Name())
		hasSuffix := func(suffix string) bool { return strings.HasSuffix(name, suffix) }
		if strings.HasPrefix(name, ".") || slices.ContainsFunc(skippedSuffixes, hasSuffix) {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		if info, err := os.Stat(path); err != nil || info.Mode().IsRegular() {
			files = append(files, path)
		}
	}
	return files, nil
}

// eachFile calls parse with the text of each file among paths, or in a folder there.
func eachFile(paths []string, parse func(file, text string) error) error {
	for _, path := range paths {
		files := []string{path}
		if isFolder(path) {
			var err error
			if files, err = folderContents(path); err != nil {
				return err
			}
		}
		for _, file := range files {
			text, err := textfile.Read(file)
			if file != path && errors.Is(err, fs.ErrNotExist) {
				continue // Kubernetes removes a withdrawn file before the link to it.
			}
			if err == nil {
				err = parse(file, text)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// eachLine calls visit for each line that has more than blanks and a comment.
func eachLine(file, text string, visit func(number int, line string) error) error {
	number := 0
	for line := range strings.Lines(text) {
		number++
		if i := strings.IndexAny(line, ";#"); i >= 0 {
			line = line[:i]
		}
		if line = strings.TrimSpace(line); line == "" || strings.HasPrefix(line, "//") {
			continue
		}
		if err := visit(number, line); err != nil {
			return &textfile.Error{File: file, Line: number, Err: err}
		}
	}
	return nil
}
