package sys

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// An FD is an open file descriptor.
type FD int

// None stands for a descriptor that is not open.
const None FD = -1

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
			_ = unix.Close(int(fd)) // Linux frees the number whatever it returns
		}
	}
}

// Dup returns a second descriptor for the same open file.
func (fd FD) Dup() (FD, error) {
	n, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 3)
	return FD(n), os.NewSyscallError("dup", err)
}

// DupAll duplicates every descriptor, or none.
func DupAll(fds ...FD) ([]FD, error) {
	dups := make([]FD, 0, len(fds))
	for _, fd := range fds {
		dup, err := fd.Dup()
		if err != nil {
			Close(dups...)
			return nil, err
		}
		dups = append(dups, dup)
	}
	return dups, nil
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

// File hands fd over to an os.File, which is polled if fd is non-blocking.
func (fd FD) File(name string) *os.File { return os.NewFile(uintptr(fd), name) }

// CloseOnExec keeps an inherited descriptor from this process's children.
func (fd FD) CloseOnExec() { unix.CloseOnExec(int(fd)) }

// An Inode identifies a file.
type Inode struct{ Dev, Ino uint64 }

// Info describes a file.
type Info struct {
	Inode
	Size        int64
	Space       int64 // the bytes that it takes on the disk
	Sticky      bool
	Perm        fs.FileMode
	FIFO, Plain bool
	Mine        bool // owned by the effective user
	UID, GID    int
}

// Stat describes the open file.
func (fd FD) Stat() (Info, error) { return fd.StatAt("") }

// StatAt describes an entry of the directory fd, without following a link.
func (fd FD) StatAt(name string) (Info, error) {
	var st unix.Stat_t
	err := retry("stat", name, func() error {
		return unix.Fstatat(int(fd), name, &st, unix.AT_EMPTY_PATH|unix.AT_SYMLINK_NOFOLLOW)
	})
	return Info{
		Inode:  Inode{st.Dev, st.Ino},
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
	if perm&fs.ModeSticky != 0 {
		mode |= unix.S_ISVTX
	}
	return retry("chmod", "", func() error { return unix.Fchmod(int(fd), mode) })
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

// UserName describes a user, for a message. It reads the local list of users only,
// since package os/user would bring cgo with it.
func UserName(uid int) string {
	users, _ := os.ReadFile("/etc/passwd")
	for line := range strings.Lines(string(users)) {
		if fields := strings.Split(line, ":"); len(fields) > 2 && fields[2] == strconv.Itoa(uid) {
			return fmt.Sprintf("user %s (uid %d)", fields[0], uid)
		}
	}
	return fmt.Sprint("uid ", uid)
}
