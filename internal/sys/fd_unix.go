//go:build linux || darwin || freebsd

package sys

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Supported gives errors.ErrUnsupported on a system that has no back end.
func Supported() error { return nil }

// retry runs a system call until no signal interrupts it.
func retry(op, name string, call func() error) error {
	err := call()
	for errors.Is(err, unix.EINTR) {
		err = call()
	}
	switch {
	case err == nil:
		return nil
	case name == "":
		return os.NewSyscallError(op, err)
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// Close closes each descriptor that is open.
func Close(fds ...FD) {
	for _, fd := range fds {
		if fd != None {
			_ = unix.Close(int(fd)) // the number is freed whatever it returns
		}
	}
}

// Dup returns a second descriptor for the same open file.
func (fd FD) Dup() (FD, error) {
	n, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 3)
	return FD(n), os.NewSyscallError("dup", err)
}

// DupFile duplicates the descriptor of f without changing its flags.
func DupFile(f *os.File) (FD, error) {
	conn, err := f.SyscallConn()
	if err != nil {
		return None, err
	}
	dup := None
	if conn.Control(func(fd uintptr) { dup, err = FD(fd).Dup() }) != nil {
		return None, fs.ErrClosed
	}
	return dup, err
}

// CloseOnExec keeps an inherited descriptor from this process's children.
func (fd FD) CloseOnExec() { unix.CloseOnExec(int(fd)) }

// StatAt describes an entry of the directory fd, without following a link.
func (fd FD) StatAt(name string) (Info, error) {
	var st unix.Stat_t
	err := retry("stat", name, func() error {
		if name == "" {
			return unix.Fstat(int(fd), &st)
		}
		return unix.Fstatat(int(fd), name, &st, unix.AT_SYMLINK_NOFOLLOW)
	})
	return Info{
		Inode:  Inode{uint64(st.Dev), st.Ino}, //nolint:unconvert // it is an int32 on macOS
		Size:   st.Size,
		Space:  st.Blocks * 512,
		Sticky: st.Mode&unix.S_ISVTX != 0,
		Perm:   fs.FileMode(st.Mode).Perm(),
		FIFO:   st.Mode&unix.S_IFMT == unix.S_IFIFO,
		Plain:  st.Mode&unix.S_IFMT == unix.S_IFREG,
		Mine:   int(st.Uid) == os.Geteuid(),
		UID:    int(st.Uid),
		GID:    int(st.Gid),
	}, err
}

// Chmod sets the permissions of the open file, whatever the umask.
func (fd FD) Chmod(perm fs.FileMode) error {
	mode := uint32(perm.Perm())
	if perm&fs.ModeSticky != 0 && fd.canBeSticky() {
		mode |= unix.S_ISVTX
	}
	return retry("chmod", "", func() error { return unix.Fchmod(int(fd), mode) })
}

// canBeSticky leaves out plain files on the portable back end, since FreeBSD lets only root make them so.
func (fd FD) canBeSticky() bool {
	if !Portable {
		return true
	}
	info, _ := fd.Stat()
	return !info.Plain
}

// OutOfDescriptors reports whether err is a descriptor limit.
func OutOfDescriptors(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE)
}

// NumberOf returns the number of a system call's error, for another process to
// give to ErrorFor.
func NumberOf(err error) uint32 {
	number, ok := errors.AsType[unix.Errno](err)
	if !ok {
		number = unix.EIO
	}
	return uint32(number)
}

// ErrorFor undoes NumberOf.
func ErrorFor(number uint32) error { return unix.Errno(number) }
