//go:build darwin || freebsd || (linux && portable)

package sys

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	// MaxTokens leaves half of a FIFO spare, so that a token always fits back in.
	MaxTokens = pipeCapacity / 2
	// MaxRecord is the longest write to an empty pipe that no read can come in the middle of.
	MaxRecord = PipeBuf
)

// TokenPipe makes a FIFO among the temporary files, and returns its read end.
func TokenPipe() (r FD, path string, err error) {
	if path, err = filepath.Abs(filepath.Join(os.TempDir(), "pipepost-tokens-"+rand.Text())); err != nil {
		return None, "", err
	}
	if err := MakeFIFO(path); err != nil {
		return None, "", err
	}
	if r, err = OpenFIFO(path, Read); err != nil {
		_ = os.Remove(path)
		return None, "", err
	}
	return r, path, nil
}

// WithFIFOLocked locks a plain file beside the FIFO, since these systems refuse to lock
// the FIFO itself. The holder removes the file, so a lock counts only while its file
// still has the name. A death leaves the file to the next holder.
func (fd FD) WithFIFOLocked(path string, do func() error) error {
	fifo, err := fd.Stat()
	if err != nil {
		return err
	}
	if path, err = filepath.EvalSymlinks(path); err != nil {
		return err
	}
	cwd := FD(unix.AT_FDCWD)
	name := filepath.Join(filepath.Dir(path), fmt.Sprintf(".pipepost-lock-%d", fifo.Ino))
	for held := false; !held && err == nil; {
		var lock FD
		if lock, err = cwd.openOrCreate(name, fifo.Perm|0o600); err != nil {
			break
		}
		err = lock.withFlock(func() error {
			own, err := lock.Stat()
			if named, _ := cwd.StatAt(name); err != nil || named.Inode != own.Inode {
				return err
			}
			held = true
			defer func() { _ = cwd.Unlink(name) }()
			return do()
		})
		Close(lock)
	}
	return err
}

func (fd FD) openOrCreate(name string, perm fs.FileMode) (FD, error) {
	for {
		if file, err := fd.Open(name, Read); !errors.Is(err, fs.ErrNotExist) {
			return file, err
		}
		if file, err := fd.Create(name, perm); !errors.Is(err, fs.ErrExist) {
			return file, err
		}
	}
}

var errNoPath = fmt.Errorf("%w: this system can open a pipe again only by its path", errors.ErrUnsupported)

// ReopenPipe opens the pipe of fd again, if path still leads to it.
func (fd FD) ReopenPipe(path string, access Access) (FD, error) {
	again, err := OpenFIFO(path, access)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrInvalid) {
		return None, errNoPath
	}
	if err != nil {
		return None, err
	}
	want, errWant := fd.Stat()
	got, errGot := again.Stat()
	if err = cmp.Or(errWant, errGot); err != nil || got.Inode != want.Inode {
		Close(again)
		return None, cmp.Or(err, errNoPath)
	}
	return again, nil
}

// AtEOF reports whether the FIFO of the read end fd has neither bytes nor a writer. Only
// a read can tell. If something arrives just before it, a death now loses it.
func (fd FD) AtEOF(path string) (bool, error) {
	if queued, err := fd.Queued(); err != nil || queued != 0 {
		return false, err
	}
	var buffer [MaxRecord]byte // since a record must go back whole
	n, err := fd.read(buffer[:])
	if errors.Is(err, unix.EAGAIN) {
		return false, nil
	}
	if n == 0 {
		return err == nil, err
	}
	w, err := fd.ReopenPipe(path, Write)
	if err == nil {
		_, err = w.TryWrite(buffer[:n])
		Close(w)
	}
	return false, err
}

// ReservePipe does nothing, since a pipe cannot be enlarged. MaxTokens and MaxRecord fit as it is.
func (FD) ReservePipe(int) error { return nil }
