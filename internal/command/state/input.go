package state

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
)

// maxInMemory caps the compressed copy of a stream where there is no folder to write to. It is
// enough for more names than MAX_NAMES allows by default.
const maxInMemory = 64 << 20

// An input is an export that has been verified, and is ready to be read from its start.
type input struct {
	io.Reader
	backup.Contents
	// spool is nil unless the export came as a stream.
	spool *spool
}

// verify reads all of an export, since a damaged one must change nothing.
func verify(name string, in io.Reader) (verified input, err error) {
	if file, start, ok := rewindable(in); ok {
		if verified.Contents, err = backup.Verify(name, file); err == nil {
			verified.Reader = file
			_, err = file.Seek(start, io.SeekStart)
		}
		return verified, err
	}
	verified.spool = newSpool()
	buffer := bufio.NewWriterSize(verified.spool, 64<<10)
	copied, _ := gzip.NewWriterLevel(buffer, gzip.BestSpeed) // It fails only for a bad level.
	if verified.Contents, err = backup.Verify(name, io.TeeReader(in, copied)); err == nil {
		err = errors.Join(copied.Close(), buffer.Flush())
	}
	if err == nil {
		verified.Reader, err = gzip.NewReader(verified.spool.reader())
	}
	if err != nil {
		verified.close()
	}
	return verified, err
}

func rewindable(in io.Reader) (file *os.File, start int64, ok bool) {
	if file, ok = in.(*os.File); !ok {
		return nil, 0, false
	}
	info, statErr := file.Stat()
	start, err := file.Seek(0, io.SeekCurrent)
	return file, start, statErr == nil && err == nil && info.Mode().IsRegular()
}

func (in input) close() {
	if in.spool != nil && in.spool.file != nil {
		_ = in.spool.file.Close()
		_ = os.Remove(in.spool.file.Name()) // Windows cannot remove a file that is open.
	}
}

// A spool keeps a stream in a temporary file, or else in memory, as in a container whose root is read-only.
type spool struct {
	file   *os.File
	chunks net.Buffers
	size   int64
}

func newSpool() *spool {
	file, err := os.CreateTemp("", "sig0proxy-import-")
	if err != nil {
		return new(spool)
	}
	_ = os.Remove(file.Name()) // So that a kill leaves nothing.
	return &spool{file: file}
}

func (s *spool) Write(b []byte) (int, error) {
	s.size += int64(len(b))
	switch {
	case s.file != nil:
		return s.file.Write(b)
	case s.size > maxInMemory:
		return 0, fmt.Errorf("a copy of it does not fit in %d MiB of memory; give it as a file, or set TMPDIR to a writable folder", maxInMemory>>20)
	}
	s.chunks = append(s.chunks, slices.Clone(b))
	return len(b), nil
}

func (s *spool) reader() io.Reader {
	if s.file != nil {
		return io.NewSectionReader(s.file, 0, s.size)
	}
	return &s.chunks
}
