//go:build faults

package fault

import (
	"sync/atomic"

	"golang.org/x/sys/unix"
)

type trap struct {
	name    string
	signal  unix.Signal
	reached func()
	skip    atomic.Int64
}

var armed atomic.Pointer[trap]

// Arm makes this process call reached and then send itself signal, once, when
// it comes to the named point after passing it skip times.
func Arm(name string, skip int, signal unix.Signal, reached func()) {
	t := &trap{name: name, signal: signal, reached: reached}
	t.skip.Store(int64(skip))
	armed.Store(t)
}

var observer atomic.Pointer[func(string)]

// Observe has see called with the name of each point that this process passes.
func Observe(see func(name string)) { observer.Store(&see) }

// Point marks that the named step has just been taken.
func Point(name string) {
	if see := observer.Load(); see != nil {
		(*see)(name)
	}
	t := armed.Load()
	if t == nil || t.name != name || t.skip.Add(-1) != -1 {
		return
	}
	t.reached()
	raise(t.signal)
}

// Shorten returns short, so that a brief test comes to the steps that lie beyond
// a threshold.
func Shorten[T any](_, short T) T { return short }

// A Disk stands in for the kernel's syncs. It is given the real call to make.
type Disk func(fd int, sync func(int) error) error

var disk atomic.Pointer[Disk]

// SetDisk has every later sync of this process go through d.
func SetDisk(d Disk) { disk.Store(&d) }

// Sync calls sync, or the Disk that was set.
func Sync(fd int, sync func(int) error) error {
	if d := disk.Load(); d != nil {
		return (*d)(fd, sync)
	}
	return sync(fd)
}
