package jobserver

// Invariant: with n jobs running, a Pool holds n-1 bytes, and with none, none.
// Slots are interchangeable, so the implicit one is given up last, whichever
// job ends first: no other process could use it.
//
// A death loses the bytes held. A death while waiting leaves nothing behind.

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"sync"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/tokens"
)

// A Pool hands out job slots. It is safe for concurrent goroutines, and
// releasing a slot happens before acquiring it.
type Pool struct {
	gate *tokens.Gate
	pipe *tokens.Pipe
	ends []*os.File    // to read and to write, for children
	turn chan struct{} // held by the one goroutine that is being served

	mu        sync.Mutex         // guards the rest
	implicit  bool               // the implicit slot is in use
	held      []byte             // one for each further slot in use
	interrupt context.CancelFunc // tells the goroutine being served to look again
}

// New makes a pool of the given number of slots, counting this process's
// implicit one, as "make -j" does. The number is from 1 to 1,000,000, or
// to 4,096 on macOS and FreeBSD.
func New(jobs int) (*Pool, error) {
	if jobs < 1 || jobs > tokens.Max {
		return nil, errs.Op("make job pool", "", errs.Invalid("%d jobs, not from 1 to %d", jobs, tokens.Max))
	}
	pipe, err := tokens.New(bytes.Repeat([]byte{'+'}, jobs-1))
	if err != nil {
		return nil, errs.Op("make job pool", "", err)
	}
	p, err := newPool(pipe)
	return p, errs.Op("make job pool", "", err)
}

func newPool(pipe *tokens.Pipe) (*Pool, error) {
	p := &Pool{gate: tokens.NewGate(), pipe: pipe, turn: make(chan struct{}, 1), interrupt: func() {}}
	// Some clients expect blocking ends and make changes their mode, so children
	// get open files that this process never reads.
	for _, access := range []sys.Access{sys.Read, sys.Write} {
		fd, err := pipe.Reopen(access)
		if err == nil {
			err = fd.SetBlocking(true)
		}
		if err != nil {
			sys.Close(fd)
			_ = p.Close()
			return nil, err
		}
		p.ends = append(p.ends, fd.File("jobserver"))
	}
	return p, nil
}

// Acquire waits for a slot. It returns the context's error if that ends first,
// or fs.ErrClosed if the pool is closed, and has then taken nothing. The death
// of the server, or of another client, goes unnoticed: the slots that are left
// stay usable.
//
// The release function gives the slot back and never waits. Calling it again,
// or after Close, gives an error and changes nothing.
func (p *Pool) Acquire(ctx context.Context) (release func() error, err error) {
	if err := p.gate.Wait(ctx, p.acquire); err != nil {
		return nil, errs.Op("acquire job slot", "", err)
	}
	var released bool // guarded by p.mu
	return func() error {
		return errs.Op("release job slot", "", p.gate.Do(func() error {
			p.mu.Lock()
			defer p.mu.Unlock()
			if released {
				return errs.NotHeld
			}
			err := p.release()
			released = err == nil
			return err
		}))
	}, nil
}

func (p *Pool) acquire(ctx context.Context) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
	}
	if err := ctx.Err(); err != nil {
		return err
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.implicit {
		p.implicit = true
		return nil
	}
	ctx, interrupt := context.WithCancel(ctx)
	defer interrupt()
	p.interrupt = interrupt
	p.mu.Unlock()
	b, err := p.pipe.Take(ctx)
	p.mu.Lock()

	if p.implicit {
		if err == nil {
			p.held = append(p.held, b)
		}
		return err
	}
	// The last job ended meanwhile, so no byte is needed after all. One that
	// does not fit back in is kept, for a later release to try again.
	p.implicit = true
	if err == nil && p.pipe.Put(b) != nil {
		p.held = append(p.held, b)
	}
	return nil
}

// release gives up one slot. The caller holds mu.
func (p *Pool) release() error {
	last := len(p.held) - 1
	if last < 0 {
		p.implicit = false
		p.interrupt()
		return nil
	}
	if err := p.pipe.Put(p.held[last]); err != nil {
		return err
	}
	p.held = p.held[:last]
	return nil
}

// Configure lets cmd draw on the pool. It appends two files to cmd.ExtraFiles
// and names them in the command's MAKEFLAGS, and in CARGO_MAKEFLAGS and MFLAGS
// if those are set. It uses the "R,W" form, since make 4.3 aborts on "fifo:".
// The rest of the environment, and the other flags of make, are kept.
//
// Call it after setting cmd.Env, cmd.Dir and cmd.ExtraFiles, and start the
// command before closing the pool. It acquires no slot for the command.
func (p *Pool) Configure(cmd *exec.Cmd) error {
	return errs.Op("configure command", "", p.gate.Do(func() error {
		if cmd == nil || cmd.Process != nil {
			return errs.Invalid("the command is nil or has started")
		}
		cmd.Env = offerIn(cmd.Environ(), 3+len(cmd.ExtraFiles))
		if sys.Portable {
			cmd.Env = append(cmd.Env, pathVariable+"="+p.pipe.Path)
		}
		cmd.ExtraFiles = slices.Concat(cmd.ExtraFiles, p.ends)
		return nil
	}))
}

// Close wakes the pool's waiters with fs.ErrClosed and gives back every slot
// that it holds. Children that have started can go on using the slots. Closing
// again does nothing.
func (p *Pool) Close() error {
	return errs.Op("close job pool", "", p.gate.Close(func() (err error) {
		defer p.pipe.Close()
		for len(p.held) > 0 && err == nil {
			err = p.release()
		}
		for _, end := range p.ends {
			err = errors.Join(err, end.Close())
		}
		return err
	}))
}
