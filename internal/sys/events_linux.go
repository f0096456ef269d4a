//go:build !portable

package sys

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// A HangUps set reports the write ends of FIFOs that lose their last reader. Except for
// Report and Close, its methods must not run at the same time.
type HangUps struct {
	fd   FD
	file *os.File
}

// NewHangUps returns an empty set for the FIFOs of a directory. The portable back end
// may write blank to one, which its reader must ignore.
func NewHangUps(dir FD, blank []byte) (*HangUps, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("epoll_create", err)
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		Close(FD(fd))
		return nil, os.NewSyscallError("fcntl", err)
	}
	return &HangUps{FD(fd), FD(fd).File("epoll")}, nil
}

// Add has fd, which is open on the named FIFO, reported under key.
func (w *HangUps) Add(fd FD, name string, key uint64) error {
	event := unix.EpollEvent{Events: unix.EPOLLONESHOT, Fd: int32(key), Pad: int32(key >> 32)}
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(int(w.fd), unix.EPOLL_CTL_ADD, int(fd), &event))
}

// Drop takes fd out of the set, and closes it.
func (w *HangUps) Drop(fd FD) { Close(fd) }

// HungUp reports whether fd, which is in the set, has lost its last reader.
func (w *HangUps) HungUp(fd FD) bool { return fd.hungUp() }

// Drain calls hungUp, which must drop the descriptor, with each key that is due. It does not wait.
func (w *HangUps) Drain(hungUp func(key uint64)) {
	var events [16]unix.EpollEvent
	for {
		n, err := unix.EpollWait(int(w.fd), events[:], 0)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if n <= 0 {
			return
		}
		for _, e := range events[:n] {
			hungUp(uint64(uint32(e.Fd)) | uint64(e.Pad)<<32)
		}
	}
}

// Report calls due, which must drain the set, whenever a key may be due, until
// Close. It holds no thread while it waits.
func (w *HangUps) Report(due func()) {
	if conn, err := w.file.SyscallConn(); err == nil {
		_ = conn.Read(func(uintptr) bool {
			due()
			return false
		})
	}
}

// Close ends Report.
func (w *HangUps) Close() { _ = w.file.Close() }

// Arrivals reports the entries that are renamed into one directory.
type Arrivals struct{ file *os.File }

// NewArrivals starts to watch the directory at path.
func NewArrivals(path string) (*Arrivals, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("inotify_init", err)
	}
	if _, err := unix.InotifyAddWatch(fd, path, unix.IN_MOVED_TO); err != nil {
		Close(FD(fd))
		return nil, os.NewSyscallError("inotify_add_watch", err)
	}
	return &Arrivals{FD(fd).File("inotify")}, nil
}

// Report calls arrived with each name, or with "" when some may have been
// missed, until Close.
func (a *Arrivals) Report(arrived func(name string)) {
	buf := make([]byte, 4096)
	for {
		n, err := a.file.Read(buf)
		if err != nil {
			return
		}
		for events := buf[:n]; len(events) >= unix.SizeofInotifyEvent; {
			end := unix.SizeofInotifyEvent + int(binary.NativeEndian.Uint32(events[12:]))
			arrived(string(bytes.TrimRight(events[unix.SizeofInotifyEvent:end], "\x00")))
			events = events[end:]
		}
	}
}

// Close ends Report. The kernel takes some milliseconds over it.
func (a *Arrivals) Close() { _ = a.file.Close() }
