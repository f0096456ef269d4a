package sync

import (
	"context"
	"errors"
	"fmt"

	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
)

type packer = handoff.Packer

// object is what every type here is built on.
type object struct {
	packer
	h     *control.Handle
	guard control.Guard
}

func newObject(h *control.Handle) object { return object{h.Packer(control.Use), h, h.Guard(0)} }

// open opens an object, or makes it with the settings and prepare.
func open(name string, c config, s control.Settings, prepare func(*control.Handle) error) (o object, err error) {
	defer func() { err = errs.Op("open "+s.Kind.String(), name, err) }()
	if err = c.check(s.Kind); err == nil && name != "" {
		err = names.Check(name)
	}
	if err != nil {
		return o, err
	}
	bell, err := control.Join(c.dir, c.perm)
	if err != nil {
		return o, err
	}
	defer bell.Leave()
	s.Perm = c.perm
	h, err := control.OpenOrCreate(bell, name, s, prepare)
	if err != nil {
		return o, err
	}
	if h.Count != s.Count && (s.Kind != control.Semaphore || s.Count != noCeiling) {
		h.Close()
		return o, errs.Because(ErrMismatch, "it has %s, not %s", describeCount(s.Kind, h.Count), describeCount(s.Kind, s.Count))
	}
	h.Mode = int(c.mode)
	return newObject(h), nil
}

func describeCount(kind control.Kind, count int64) string {
	switch {
	case kind == control.Barrier:
		return fmt.Sprintf("%d parties", count)
	case kind == control.Monitor:
		return discipline(count).String()
	case count == noCeiling:
		return "no ceiling"
	}
	return fmt.Sprintf("a ceiling of %d", count)
}

func inherit(key string, kind control.Kind) (object, error) {
	h, err := control.Inherit(key, kind)
	if err != nil {
		return object{}, errs.Op("inherit "+kind.String(), key, err)
	}
	return newObject(h), nil
}

// enter begins a call on an object that must not be gone. If it returns nil,
// Exit must follow.
func (o *object) enter(ctx context.Context) error {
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
func (o *object) do(ctx context.Context, op string, call func() error) error {
	err := o.enter(ctx)
	if err == nil {
		defer o.h.Exit()
		err = call()
	}
	return errs.Op(op, o.h.Name, err)
}

// release runs call, which reports whether this handle held what it released.
func (o *object) release(op string, call func() bool) error {
	err := o.h.Enter()
	if err == nil {
		defer o.h.Exit()
		if !call() {
			err = ErrNotHeld
		}
	}
	return errs.Op(op, o.h.Name, err)
}

// lockGuard takes the guard of an object that must not be gone. Remove holds the
// guard too, so nobody can come to hold what it removes.
func (o *object) lockGuard(ctx context.Context) error {
	_, err := o.guard.Lock(ctx)
	return o.unlessGone(err)
}

func (o *object) unlessGone(lockErr error) error {
	if lockErr == nil && o.h.Gone() {
		o.guard.LetGo()
		return ErrGone
	}
	return lockErr
}

// tried turns the result of a call made with control.Briefly into a Try call's.
func tried(err error) (bool, error) {
	if err != nil && errors.Is(err, errs.Busy) {
		return false, nil
	}
	return err == nil, err
}

// heldByLiving returns how many permits or read locks live handles have.
func heldByLiving(h *control.Handle) (total int64) {
	h.Bell.Refresh()
	for r := range h.Refs {
		if n := h.Held(r); n > 0 && h.LatelyAlive(r) {
			total += int64(n)
		}
	}
	return total
}
