package sync

import (
	"io/fs"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
)

// An Option changes a default. One that does not suit the kind of object gives
// fs.ErrInvalid.
type Option func(*config)

type config struct {
	dir        string
	perm       fs.FileMode
	mode       mode
	ceiling    *int
	discipline discipline
	features   block.Features
	clash      error
}

// Dir sets the directory of names. The default is $PIPEPOST_DIR, or else
// /tmp/pipepost-<uid>, which on macOS is under /var/tmp.
func Dir(path string) Option { return func(c *config) { c.dir = path } }

// Perm sets who may use a new object, whatever the umask. The default is 0600.
// Using it needs both read and write permission.
func Perm(mode fs.FileMode) Option { return func(c *config) { c.perm = mode } }

// A mode says what a handle does when it locks a mutex that it holds.
type mode int

const (
	plain mode = iota
	errorChecking
	recursive
)

// ErrorChecking makes a mutex's handle give [ErrDeadlock] when it locks again.
// The handle is then the owner, so each goroutine needs its own.
func ErrorChecking() Option {
	return func(c *config) { choose(c, &c.mode, errorChecking, "ErrorChecking and Recursive") }
}

// Recursive lets a mutex's handle lock again; n locks need n unlocks. The handle
// is then the owner, so each goroutine needs its own.
func Recursive() Option {
	return func(c *config) { choose(c, &c.mode, recursive, "ErrorChecking and Recursive") }
}

// PriorityInheritance makes a [Mutex] whose holder runs at the scheduling priority of
// its most urgent waiter, until it unlocks. It is fixed when the mutex is made. Where
// the system does not allow it, the mutex still excludes.
//
// A waiter raises every thread of the holder's process to the priority of its own
// thread, which takes CAP_SYS_NICE, or an RLIMIT_RTPRIO or RLIMIT_NICE of the holder's
// that allows it.
func PriorityInheritance() Option { return func(c *config) { c.features |= block.PriorityInheritance } }

// Ceiling makes a Post that would take a semaphore past n permits, acquired ones
// included, give fs.ErrInvalid. A ceiling of 1 makes a binary semaphore.
func Ceiling(n int) Option { return func(c *config) { c.ceiling = &n } }

// A discipline says who runs after a monitor's Signal. The numbers are stored.
type discipline int

const (
	mesa discipline = iota
	hoare
	hansen
)

func (d discipline) String() string {
	switch d {
	case hoare:
		return "Hoare's discipline"
	case hansen:
		return "Hansen's discipline"
	}
	return "the default discipline"
}

// Hoare makes a monitor signal and wait: the signalled process runs at once, and
// the signaller goes on when that one leaves or waits, before any newcomer. The
// default is to signal and continue, as in Mesa.
func Hoare() Option { return func(c *config) { choose(c, &c.discipline, hoare, "Hoare and Hansen") } }

// Hansen makes a monitor signal and leave: Signal is a procedure's last act, and
// the signalled process enters next.
func Hansen() Option { return func(c *config) { choose(c, &c.discipline, hansen, "Hoare and Hansen") } }

func choose[T ~int](c *config, setting *T, value T, rivals string) {
	if *setting != 0 && *setting != value {
		c.clash = errs.Invalid("%s exclude each other", rivals)
	}
	*setting = value
}

func configure(opts []Option) config {
	c := config{perm: names.Private}
	for _, opt := range opts {
		opt(&c)
	}
	return c
}

func (c config) check(kind block.Kind) error {
	switch {
	case c.mode != plain && kind != block.Mutex && kind != block.RWMutex:
		return errs.Invalid("ErrorChecking and Recursive are for a mutex")
	case c.features != 0 && kind != block.Mutex:
		return errs.Invalid("PriorityInheritance is for a Mutex")
	case c.ceiling != nil && kind != block.Semaphore:
		return errs.Invalid("Ceiling is for a semaphore")
	case c.discipline != mesa && kind != block.Monitor:
		return errs.Invalid("Hoare and Hansen are for a monitor")
	}
	return c.clash
}
