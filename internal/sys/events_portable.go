//go:build darwin || freebsd || (linux && portable)

package sys

import (
	"errors"
	"io/fs"
	"sync/atomic"
	"time"
)

// macOS tells nobody that a FIFO has lost its reader or its writer, so a hang-up is
// only ever found by asking again, once in each tick.
const tick = 50 * time.Millisecond

// A HangUps set asks whether FIFOs still have a reader.
type HangUps struct {
	dir   FD
	blank []byte
	fifos map[FD]watchedFIFO

	count  atomic.Int64 // of the FIFOs, for Report
	added  chan struct{}
	closed chan struct{}
}

type watchedFIFO struct {
	name string
	key  uint64
}

// NewHangUps returns an empty set for the FIFOs of a directory.
func NewHangUps(dir FD, blank []byte) (*HangUps, error) {
	return &HangUps{dir: dir, blank: blank, fifos: map[FD]watchedFIFO{}, added: make(chan struct{}, 1), closed: make(chan struct{})}, nil
}

// Add has fd, which is open on the named FIFO, reported under key.
func (w *HangUps) Add(fd FD, name string, key uint64) error {
	w.fifos[fd] = watchedFIFO{name, key}
	w.count.Store(int64(len(w.fifos)))
	select {
	case w.added <- struct{}{}:
	default:
	}
	return nil
}

// Drop takes fd out of the set, and closes it.
func (w *HangUps) Drop(fd FD) {
	delete(w.fifos, fd)
	w.count.Store(int64(len(w.fifos)))
	Close(fd)
}

// HungUp opens the FIFO again, which neither wakes its reader nor raises SIGPIPE. One that
// was deleted counts as hung up. Only if the open gives no answer, as when no descriptor
// is left, does it write to the FIFO.
func (w *HangUps) HungUp(fd FD) bool {
	again, err := w.dir.Open(w.fifos[fd].name, Write)
	if Close(again); err == nil || NoReader(err) || errors.Is(err, fs.ErrNotExist) {
		return err != nil
	}
	_, err = fd.TryWrite(w.blank)
	return NoReader(err)
}

// Drain calls hungUp with the key of each FIFO that has no reader.
func (w *HangUps) Drain(hungUp func(key uint64)) {
	for fd, fifo := range w.fifos {
		if w.HungUp(fd) {
			hungUp(fifo.key)
		}
	}
}

// Report calls due in each tick while the set has members, until Close. A large set costs
// more to drain and so has longer ticks, of which two still fit in a second.
func (w *HangUps) Report(due func()) {
	const perFIFO, longest = 2 * time.Millisecond, 400 * time.Millisecond
	for {
		added, next := w.added, (<-chan time.Time)(nil)
		if n := time.Duration(w.count.Load()); n > 0 {
			added, next = nil, time.After(min(max(n*perFIFO, tick), longest))
		}
		select {
		case <-added:
		case <-next:
			due()
		case <-w.closed:
			return
		}
	}
}

// Close ends Report.
func (w *HangUps) Close() { close(w.closed) }
