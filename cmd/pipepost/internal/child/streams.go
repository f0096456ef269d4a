package child

import (
	"errors"
	"io"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/pipepost/pipepost/internal/sys"
)

// linger is how long output is awaited from what a command has left running.
const linger = time.Second

// The streams of a job are pipes for its input, output and errors. Unlike those that
// package exec would make, they can be given up while a descendant still holds them.
type streams struct {
	ours   [3]*sys.Stream
	theirs [3]sys.FD

	copying sync.WaitGroup
	failed  [2]error
	cutOff  [2]bool
}

func openStreams() (*streams, error) {
	s := &streams{theirs: [3]sys.FD{sys.None, sys.None, sys.None}}
	for i := range s.ours {
		ours, theirs, err := sys.Pipe()
		if i == 0 {
			ours, theirs = theirs, ours
		}
		if err == nil {
			s.ours[i], s.theirs[i] = sys.NewStream(ours.File("job's pipe")), theirs
			err = syscall.SetNonblock(int(theirs), false)
		}
		if err != nil {
			sys.Close(s.theirs[:]...)
			s.close()
			return nil, err
		}
	}
	return s, nil
}

func (s *streams) close() {
	for _, f := range s.ours {
		if f != nil {
			_ = f.Close()
		}
	}
}

func (s *streams) start(j Job) {
	feed := func() {
		_, _ = s.ours[0].Write(j.Input) // the command need not read it
		_ = s.ours[0].Close()
	}
	go feed()
	for i, to := range []io.Writer{j.Stdout, j.Stderr} {
		s.copying.Go(func() {
			s.cutOff[i], s.failed[i] = collect(to, s.ours[i+1])
			_ = s.ours[i+1].Close() // so a command whose output was refused does not wait
		})
	}
}

// finish waits for the rest of the output, once the command has ended. It reports
// whether a descendant still held a pipe when the time for that was up.
func (s *streams) finish() (cutOff bool, err error) {
	for _, f := range s.ours[1:] {
		_ = f.SetReadDeadline(time.Now().Add(linger))
	}
	s.copying.Wait()
	return s.cutOff[0] || s.cutOff[1], errors.Join(s.failed[:]...)
}

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// largestPipe is the most that a process without privilege can make a pipe hold.
const largestPipe = 1 << 20

func collect(to io.Writer, pipe *sys.Stream) (cutOff bool, err error) {
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	// A bare Reader makes io use the buffer.
	if _, err = io.CopyBuffer(to, struct{ io.Reader }{pipe}, buffer[:]); !errors.Is(err, os.ErrDeadlineExceeded) {
		return false, err
	}
	// If the writer was slow, the pipe may still hold what the command itself wrote.
	conn, err := pipe.SyscallConn()
	if err != nil {
		return true, err
	}
	rest, n := make([]byte, largestPipe), 0
	_ = conn.Control(func(fd uintptr) {
		n, _ = syscall.Read(int(fd), rest)
		more, _ := syscall.Read(int(fd), buffer[:1])
		cutOff = more != 0
	})
	_, err = to.Write(rest[:max(n, 0)])
	return cutOff, err
}
