package sys

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// MakeFIFO makes a private FIFO at path, unless something is there already.
func MakeFIFO(path string) error {
	err := retry("mkfifo", path, func() error { return unix.Mkfifo(path, 0o600) })
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// OpenFIFO opens the FIFO at path without blocking. It looks first, because
// merely opening a device can have effects.
func OpenFIFO(path string, access Access) (FD, error) {
	info, err := os.Stat(path)
	if err != nil {
		return None, err
	}
	if info.Mode().Type() != fs.ModeNamedPipe {
		return None, fmt.Errorf("%w: %s is not a FIFO", fs.ErrInvalid, path)
	}
	return FD(unix.AT_FDCWD).open(path, int(access)|unix.O_NONBLOCK)
}

// ReopenPipe opens the pipe of fd again. Unlike a duplicate, the result has an
// O_NONBLOCK flag of its own, which no other process can clear.
func (fd FD) ReopenPipe(access Access) (FD, error) {
	return OpenFIFO(fmt.Sprintf("/proc/self/fd/%d", fd), access)
}

// SetBlocking sets the mode of the open file, for all who share it.
func (fd FD) SetBlocking(blocking bool) error {
	return os.NewSyscallError("fcntl", unix.SetNonblock(int(fd), !blocking))
}

// Allows reports whether fd is open for the given access.
func (fd FD) Allows(access Access) bool {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	mode := Access(flags & unix.O_ACCMODE)
	return err == nil && (mode == access || mode == ReadWrite)
}

// SurvivesExec reports whether fd is open and not close-on-exec.
func (fd FD) SurvivesExec() bool {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0)
	return err == nil && flags&unix.FD_CLOEXEC == 0
}

// WithFlock runs do under an exclusive flock of fd.
func (fd FD) WithFlock(do func() error) error {
	if err := retry("flock", "", func() error { return unix.Flock(int(fd), unix.LOCK_EX) }); err != nil {
		return err
	}
	// Closing would not unlock while a forked child has yet to exec.
	defer func() { _ = unix.Flock(int(fd), unix.LOCK_UN) }()
	return do()
}

// AtEOF reports whether the pipe of the read end fd has neither bytes nor a
// writer. It consumes nothing.
func (fd FD) AtEOF() (bool, error) {
	r, w, err := Pipe()
	if err != nil {
		return false, err
	}
	defer Close(r, w)
	var n int64
	err = retry("tee", "", func() (err error) {
		n, err = unix.Tee(int(fd), int(w), 1, unix.SPLICE_F_NONBLOCK)
		return err
	})
	if errors.Is(err, unix.EAGAIN) {
		return false, nil
	}
	return err == nil && n == 0, err
}

// ReservePipe makes sure that the pipe holds at least size bytes.
func (fd FD) ReservePipe(size int) error {
	n, err := unix.FcntlInt(uintptr(fd), unix.F_GETPIPE_SZ, 0)
	if err == nil && n < size {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETPIPE_SZ, size)
	}
	return os.NewSyscallError("enlarge pipe", err)
}
