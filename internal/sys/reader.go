package sys

import (
	"os"
	"syscall"
	"time"
)

// Go's runtime has a monitor thread, which preempts goroutines and polls the network
// for a process whose goroutines are all busy. It sleeps while the process is idle, until the
// next timer or the next ordinary system call. So each message of a quick exchange would
// wake it, which doubles the cost of the message on a busy machine.
//
// A PipeReader reads without waking it. During a quick exchange it keeps a timer pending
// instead, so that the monitor sleeps no longer than it does in any busy process.
const (
	monitorPeriod = 10 * time.Millisecond
	quickExchange = time.Millisecond // at most, from one read to the next
)

// A PipeReader waits in Go's poller for a pipe that always has a writer. It is for one
// goroutine at a time.
type PipeReader struct {
	file *os.File
	conn syscall.RawConn
	try  func(uintptr) bool // made once, so that a read allocates nothing
	into []byte
	n    int

	lastRead  time.Duration
	timer     *time.Timer
	timerEnds time.Duration
}

// NewPipeReader takes over fd, which is non-blocking.
func NewPipeReader(fd FD, name string) *PipeReader {
	r := &PipeReader{file: fd.File(name)}
	r.conn, _ = r.file.SyscallConn() // which fails only for a nil file
	r.try = func(uintptr) bool {
		var err error
		r.n, err = fd.TryRead(r.into)
		return r.n > 0 || err != nil
	}
	return r
}

// Read waits for bytes, and returns how many it put in p. That is 0 after Close.
func (r *PipeReader) Read(p []byte) int {
	r.into, r.n = p, 0
	_ = r.conn.Read(r.try)
	now := Now()
	if now >= r.timerEnds {
		if now-r.lastRead < quickExchange {
			r.startTimer(now)
		}
		wakeMonitor() // after the timer, which it must see before it sleeps again
	}
	r.lastRead = now
	return r.n
}

func (r *PipeReader) startTimer(now time.Duration) {
	if r.timerEnds = now + monitorPeriod; r.timer == nil {
		r.timer = time.AfterFunc(monitorPeriod, func() {})
	} else {
		r.timer.Reset(monitorPeriod)
	}
}

// Close closes the pipe.
func (r *PipeReader) Close() {
	if r.timer != nil {
		r.timer.Stop()
	}
	_ = r.file.Close()
}
