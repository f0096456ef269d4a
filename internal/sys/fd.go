package sys

import (
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// An FD is an open file descriptor.
type FD int

// None stands for a descriptor that is not open.
const None FD = -1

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

// File hands fd over to an os.File, which is polled if fd is non-blocking.
func (fd FD) File(name string) *os.File { return os.NewFile(uintptr(fd), name) }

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
