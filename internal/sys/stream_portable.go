//go:build darwin || freebsd || (linux && portable)

package sys

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Stream is a file whose reads and writes end when the other side does. On a pipe
// that Go polls, a call that waits tries again in each tick, since a hang-up may not wake
// it. There may be one read and one write at a time.
type Stream struct {
	openFile
	in, out side
}

// An openFile has those methods of a file that cannot go round the ticks, as WriteTo would.
type openFile interface {
	io.Closer
	syscall.Conn
}

// A side is the reading or the writing half of a stream. The file has one deadline for
// each, which serves both the caller and the ticks.
type side struct {
	file        *os.File
	access      Access
	ticks       bool
	poll        func(syscall.RawConn, func(fd uintptr) bool) error
	setDeadline func(time.Time) error

	mu       sync.Mutex
	deadline time.Time // the caller's
	nextTick time.Time // zero unless a call waits
}

// NewStream returns a stream on f.
func NewStream(f *os.File) *Stream {
	info, err := f.Stat()
	pipe := err == nil && info.Mode().Type() == fs.ModeNamedPipe
	return &Stream{
		openFile: f,
		in:       side{file: f, access: Read, ticks: pipe, poll: syscall.RawConn.Read, setDeadline: f.SetReadDeadline},
		out:      side{file: f, access: Write, ticks: pipe, poll: syscall.RawConn.Write, setDeadline: f.SetWriteDeadline},
	}
}

// Read is that of the file.
func (s *Stream) Read(p []byte) (n int, err error) {
	if !s.in.ticks || len(p) == 0 {
		return s.in.file.Read(p)
	}
	waitErr := s.in.await(func(fd FD) bool {
		n, err = fd.read(p)
		return !errors.Is(err, unix.EAGAIN)
	})
	if err = cmp.Or(waitErr, err); err == nil && n == 0 {
		err = io.EOF
	}
	return n, err
}

// Write is that of the file, except that a broken pipe on standard output is an
// error and not the end of the process.
func (s *Stream) Write(p []byte) (int, error) {
	var w writing
	waitErr := s.out.await(func(fd FD) bool { return w.advance(fd, p) })
	return w.written, cmp.Or(waitErr, w.err)
}

// SetReadDeadline is that of the file.
func (s *Stream) SetReadDeadline(t time.Time) error { return s.in.set(&s.in.deadline, t) }

// SetWriteDeadline is that of the file.
func (s *Stream) SetWriteDeadline(t time.Time) error { return s.out.set(&s.out.deadline, t) }

// set changes one of the side's two times, and gives the file the earlier.
func (s *side) set(which *time.Time, t time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	*which = t
	if s.deadline.IsZero() || !s.nextTick.IsZero() && s.nextTick.Before(s.deadline) {
		return s.setDeadline(s.nextTick)
	}
	return s.setDeadline(s.deadline)
}

func (s *side) expired() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !s.deadline.IsZero() && !time.Now().Before(s.deadline)
}

// await calls try until it reports true, the caller's deadline passes or the file is closed.
func (s *side) await(try func(FD) bool) error {
	conn, err := s.file.SyscallConn()
	if err != nil {
		return err
	}
	defer func() { _ = s.set(&s.nextTick, time.Time{}) }()
	for {
		if s.ticks {
			_ = s.set(&s.nextTick, time.Now().Add(tick)) // a file with no deadlines blocks in the kernel, which does wake it
		}
		woken := false
		err := s.poll(conn, func(fd uintptr) bool {
			if woken && s.ticks && FD(fd).wakeIsHidden(s.access) {
				return false
			}
			woken = true
			return try(FD(fd))
		})
		switch {
		case err == nil:
			return nil
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return fs.ErrClosed
		case !s.ticks || s.expired():
			return err
		}
	}
}
