// Package object is the life of a mailbox or a lock: how it is made, found by name,
// owned, handed to a child, closed and swept away.
package object

import (
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/wait"
)

// A Handle is one attachment to an object. Enter and Exit go around every use
// of it, so that Close never unmaps memory that a goroutine may still touch.
type Handle struct {
	block.Attachment
	Lines *wait.Lines
	Files
	Name string // "" if the object has none
	Mode int    // a setting of this handle alone, which a child inherits

	inside  atomic.Int32 // twice the calls in progress, plus 1 once closed
	uses    atomic.Uint32
	drained chan struct{}
	once    sync.Once
	holds   atomic.Int32
	finish  func()
}

// Files are what an object has beside its control file.
type Files struct {
	Data            sys.FD
	PipeIn, PipeOut sys.FD // one descriptor, for a FIFO
	Buffers         sys.FD
}

var noFiles = Files{sys.None, sys.None, sys.None, sys.None}

func (f *Files) closeFiles() {
	sys.Close(f.Data, f.PipeOut, f.Buffers)
	if f.PipeIn != f.PipeOut {
		sys.Close(f.PipeIn)
	}
	*f = noFiles
}

// parts lists the descriptors that the object's settings call for.
func (h *Handle) parts() (parts []*sys.FD) {
	if h.Has(block.HasData) {
		parts = append(parts, &h.Data)
	}
	if h.Has(block.HasPipe) {
		parts = append(parts, &h.PipeIn, &h.PipeOut)
	}
	if h.Uses(block.ByReference) {
		parts = append(parts, &h.Buffers)
	}
	return parts
}

func newHandle(bell *peer.Bell, name string, b *block.Block) *Handle {
	h := &Handle{Attachment: block.Attachment{Block: b, Bell: bell.Retain()}, Files: noFiles, Name: name, drained: make(chan struct{}, 1)}
	h.Lines = wait.NewLines(&h.Attachment)
	return h
}

// shared reports whether other users may need to reach an attached process.
func (h *Handle) shared() bool {
	info, err := h.File.Stat()
	return err == nil && (!info.Mine || info.Perm&0o066 != 0)
}

// attach takes a new slot for this process.
func (h *Handle) attach(role block.Role) error {
	if h.shared() {
		if err := h.Bell.Share(); err != nil {
			return err
		}
	}
	return h.Attach(role)
}

// Duplicate returns another handle on the object, which is no owner and has a life of
// its own. The caller has entered h.
func (h *Handle) Duplicate() (*Handle, error) {
	files, err := sys.DupAll(h.files()...)
	if err != nil {
		return nil, err
	}
	return fromFiles(h.Bell, h.Name, h.Kind, files, func(h *Handle) error { return h.attach(0) })
}

// files lists the control file, and then the parts.
func (h *Handle) files() []sys.FD {
	files := []sys.FD{h.File}
	for _, fd := range h.parts() {
		files = append(files, *fd)
	}
	return files
}

var errWrongFiles = errs.Because(errs.Corrupt, "the description from the parent does not fit its files")

// fromFiles makes a handle of such a list. It takes the files over, also on error.
func fromFiles(bell *peer.Bell, name string, kind block.Kind, files []sys.FD, attach func(*Handle) error) (*Handle, error) {
	b, err := block.Map(files[0], sys.ReadWrite)
	if files = files[1:]; err != nil {
		sys.Close(files...)
		return nil, err
	}
	h := newHandle(bell, name, b)
	if parts := h.parts(); len(parts) == len(files) && b.Kind == kind {
		for i, fd := range parts {
			*fd = files[i]
		}
		err = attach(h)
	} else {
		sys.Close(files...)
		err = errWrongFiles
	}
	if err != nil {
		h.discard()
		return nil, err
	}
	return h, nil
}

// Op says which operation on this object gave err, as errs.Op does.
func (h *Handle) Op(op string, err error) error {
	if err == nil {
		return nil
	}
	return h.op(op, err)
}

func (h *Handle) op(op string, err error) error {
	if h.Name == "" {
		op += " unnamed " + h.Kind.String()
	}
	return errs.Op(op, h.Name, err)
}

// Enter begins a use of the handle. If it returns nil, Exit must follow.
func (h *Handle) Enter() error {
	if h.inside.Add(2)&1 != 0 {
		h.Exit()
		return fs.ErrClosed
	}
	return nil
}

// Exit ends a use of the handle.
func (h *Handle) Exit() {
	if h.inside.Add(-2) == 1 {
		h.drain()
	}
}

func (h *Handle) drain() {
	select {
	case h.drained <- struct{}{}:
	default:
	}
}

// Close detaches. It takes no guard, so no other process can delay it.
func (h *Handle) Close() { h.CloseWith(nil) }

// CloseWith is Close with a last use of the handle, made once no other is in
// progress. If that returns true, every waiter is woken after the detachment.
func (h *Handle) CloseWith(last func() (wakeAll bool)) {
	h.once.Do(func() {
		h.Lines.Close()
		if h.inside.Add(1) != 1 {
			h.Bell.Patrol()
			<-h.drained
		}
		h.finish = func() {
			h.detach(last != nil && last())
			h.discard()
		}
		if h.holds.Load() > 0 && h.Disown(h.Ref) {
			_, _ = h.LiveOwner() // ends the object if there is none
		}
		h.Release()
	})
}

// Hold keeps the handle's slot and mappings until Release, even across Close. It goes
// around the user's code, which Close must not wait for. If it returns nil, Release must
// follow.
func (h *Handle) Hold() error {
	err := h.Enter()
	if err == nil {
		h.holds.Add(1)
		h.Exit()
	}
	return err
}

// Release undoes one Hold. Close makes one more call than that, so the last call
// finishes closing.
func (h *Handle) Release() {
	if h.holds.Add(-1) < 0 {
		h.finish()
	}
}

func (h *Handle) detach(wakeAll bool) {
	race.Release(h.ID)
	for _, g := range []*wait.Guard{h.Lines.Guard(0), h.Lines.Guard(1)} {
		if g.Mine() {
			g.LetGo()
		}
	}
	owner := h.Owns()
	h.Free(h.Ref)
	h.closeFiles() // not before, since a FIFO keeps its contents only while an owner has it open
	if owner {
		h.OwnersChanged()
		_, _ = h.LiveOwner() // ends the object if there is none
	}
	if owner || wakeAll {
		h.Lines.WakeAll()
	}
	h.Lines.WakeLines()
}

func (h *Handle) discard() {
	h.closeFiles()
	if h.uses.Load() >= usesBeforeQuick { // a quick call may yet touch the mapping
		h.Retire()
	}
	h.Block.Close()
	h.Bell.Leave()
}
