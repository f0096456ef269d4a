//go:build linux || darwin || freebsd

package sys

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// An Access says how a file is opened.
type Access int

// The kinds of access.
const (
	Read      Access = unix.O_RDONLY
	Write     Access = unix.O_WRONLY
	ReadWrite Access = unix.O_RDWR
)

func (fd FD) open(name string, flags int) (FD, error) {
	var n int
	err := retry("open", name, func() (err error) {
		n, err = unix.Openat(int(fd), name, flags|unix.O_CLOEXEC, 0o600)
		return err
	})
	return FD(n), err
}

// OpenDir opens the directory at path. Unless follow is set, the last element
// must not be a symbolic link.
func OpenDir(path string, follow bool) (FD, error) {
	if follow {
		return FD(unix.AT_FDCWD).open(path, unix.O_DIRECTORY)
	}
	return FD(unix.AT_FDCWD).OpenDir(path)
}

// OpenDir opens a subdirectory of fd.
func (fd FD) OpenDir(name string) (FD, error) {
	return fd.open(name, unix.O_DIRECTORY|unix.O_NOFOLLOW)
}

// Open opens an entry of the directory fd. It never blocks, even on a FIFO.
func (fd FD) Open(name string, access Access) (FD, error) {
	return fd.open(name, int(access)|unix.O_NONBLOCK|unix.O_NOFOLLOW|unix.O_NOCTTY)
}

func (fd FD) withPerm(perm fs.FileMode) (FD, error) {
	if err := fd.Chmod(perm); err != nil {
		Close(fd)
		return None, err
	}
	return fd, nil
}

// Create makes a new, empty file in the directory fd.
func (fd FD) Create(name string, perm fs.FileMode) (FD, error) {
	file, err := fd.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return None, err
	}
	return file.withPerm(perm)
}

// CreateFIFO makes a FIFO in the directory fd, and opens both of its ends as
// one descriptor. Not every system can do that without dir, the directory's path.
func (fd FD) CreateFIFO(dir, name string, perm fs.FileMode) (FD, error) {
	if err := retry("mkfifo", name, func() error { return fd.mkfifo(dir, name) }); err != nil {
		return None, err
	}
	fifo, err := fd.Open(name, ReadWrite)
	if err == nil {
		fifo.imposeCapacity()
		fifo, err = fifo.withPerm(perm)
	}
	if err != nil {
		_ = fd.Unlink(name)
	}
	return fifo, err
}

// Mkdir makes a private subdirectory of fd.
func (fd FD) Mkdir(name string) error {
	return retry("mkdir", name, func() error { return unix.Mkdirat(int(fd), name, 0o700) })
}

// Rename renames an entry of fd. A directory replaces only an empty one, and
// otherwise gives fs.ErrExist.
func (fd FD) Rename(from, to string) error {
	return retry("rename", to, func() error { return unix.Renameat(int(fd), from, int(fd), to) })
}

// Chown gives an entry of the directory fd, or with the name "" the directory
// itself, an owner and a group. -1 leaves either as it is.
func (fd FD) Chown(name string, uid, gid int) error {
	return retry("chown", name, func() error {
		if name == "" {
			return unix.Fchown(int(fd), uid, gid)
		}
		return unix.Fchownat(int(fd), name, uid, gid, unix.AT_SYMLINK_NOFOLLOW)
	})
}

// Unlink removes a file from the directory fd.
func (fd FD) Unlink(name string) error {
	return retry("unlink", name, func() error { return unix.Unlinkat(int(fd), name, 0) })
}

// Rmdir removes an empty subdirectory of fd. One with entries gives fs.ErrExist.
func (fd FD) Rmdir(name string) error {
	return retry("rmdir", name, func() error { return unix.Unlinkat(int(fd), name, unix.AT_REMOVEDIR) })
}

// List returns the names in the directory fd.
func (fd FD) List() ([]string, error) {
	own, err := fd.OpenDir(".") // for a private read offset
	if err != nil {
		return nil, err
	}
	dir := own.File(".")
	defer dir.Close()
	return dir.Readdirnames(0)
}

// KeepFromCleaners asks systemd-tmpfiles, by a shared lock, to leave the
// directory alone while fd is open.
func (fd FD) KeepFromCleaners() { _ = unix.Flock(int(fd), unix.LOCK_SH|unix.LOCK_NB) }

// NotDirectory reports whether err says that a name is a file or a link.
func NotDirectory(err error) bool {
	return errors.Is(err, unix.ENOTDIR) || errors.Is(err, errNoFollow)
}
