//go:build linux || darwin || freebsd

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
	fd, err := FD(unix.AT_FDCWD).open(path, int(access)|unix.O_NONBLOCK)
	if err == nil {
		fd.imposeCapacity()
	}
	return fd, err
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

// withFlock runs do under an exclusive flock of fd.
func (fd FD) withFlock(do func() error) error {
	if err := retry("flock", "", func() error { return unix.Flock(int(fd), unix.LOCK_EX) }); err != nil {
		return err
	}
	// Closing would not unlock while a forked child has yet to exec.
	defer func() { _ = unix.Flock(int(fd), unix.LOCK_UN) }()
	return do()
}
