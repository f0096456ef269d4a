package sync

import (
	"context"
	"errors"
	"fmt"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/wait"
)

type packer = handoff.Packer

// base is what every type here is built on.
type base struct {
	packer
	h     *object.Handle
	guard *wait.Guard
}

func newBase(h *object.Handle) base { return base{h.Packer(object.Use), h, h.Lines.Guard(0)} }

// open opens an object, or makes it with the settings and prepare.
func open(name string, c config, s block.Settings, prepare func(*object.Handle) error) (o base, err error) {
	defer func() { err = errs.Op("open "+s.Kind.String(), name, err) }()
	if err = c.check(s.Kind); err == nil && name != "" {
		err = names.Check(name)
	}
	if err != nil {
		return o, err
	}
	bell, err := object.Join(c.dir, c.perm)
	if err != nil {
		return o, err
	}
	defer bell.Leave()
	s.Perm = c.perm
	h, err := object.OpenOrCreate(bell, name, s, prepare)
	if err != nil {
		return o, err
	}
	if h.Count != s.Count && (s.Kind != block.Semaphore || s.Count != noCeiling) {
		h.Close()
		return o, errs.Because(ErrMismatch, "it has %s, not %s", describeCount(s.Kind, h.Count), describeCount(s.Kind, s.Count))
	}
	if s.Uses(block.PriorityInheritance) && !h.Uses(block.PriorityInheritance) {
		h.Close()
		return o, errs.Because(ErrMismatch, "it was made without PriorityInheritance")
	}
	h.Mode = int(c.mode)
	return newBase(h), nil
}

func describeCount(kind block.Kind, count int64) string {
	switch {
	case kind == block.Barrier:
		return fmt.Sprintf("%d parties", count)
	case kind == block.Monitor:
		return discipline(count).String()
	case count == noCeiling:
		return "no ceiling"
	}
	return fmt.Sprintf("a ceiling of %d", count)
}

func inherit(key string, kind block.Kind) (base, error) {
	h, err := object.Inherit(key, kind)
	if err != nil {
		return base{}, errs.Op("inherit "+kind.String(), key, err)
	}
	return newBase(h), nil
}

// enter begins a call on an object that must not be gone. If it returns nil,
// Exit must follow.
func (o *base) enter(ctx context.Context) error {
	if err := o.h.Enter(); err != nil {
		return err
	}
	err := ctx.Err()
	if o.h.Gone() {
		err = ErrGone
	}
	if err != nil {
		o.h.Exit()
	}
	return err
}

// do runs call between enter and Exit.
func (o *base) do(ctx context.Context, op string, call func() error) error {
	err := o.enter(ctx)
	if err == nil {
		defer o.h.Exit()
		err = call()
	}
	return o.h.Op(op, err)
}

// release runs call, which reports whether this handle held what it released.
func (o *base) release(op string, call func() bool) error {
	err := o.h.Enter()
	if err == nil {
		defer o.h.Exit()
		if !call() {
			err = ErrNotHeld
		}
	}
	return o.h.Op(op, err)
}

// lockGuard takes the guard of an object that must not be gone. Remove holds the
// guard too, so nobody can come to hold what it removes.
func (o *base) lockGuard(ctx context.Context, p wait.Patience) error {
	_, err := o.guard.Lock(ctx, p)
	return o.unlessGone(err)
}

func (o *base) unlessGone(lockErr error) error {
	if lockErr == nil && o.h.Gone() {
		o.guard.LetGo()
		return ErrGone
	}
	return lockErr
}

// tried turns the result of a wait.Brief call into a Try call's.
func tried(err error) (bool, error) {
	if err != nil && errors.Is(err, errs.Busy) {
		return false, nil
	}
	return err == nil, err
}

// heldByLiving returns how many permits or read locks live handles have.
func heldByLiving(h *object.Handle) (total int64) {
	h.Bell.Refresh()
	for r := range h.Refs {
		if n := h.Held(r); n > 0 && h.RecentlyAlive(r) {
			total += int64(n)
		}
	}
	return total
}
