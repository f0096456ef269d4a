// Package handoff carries open objects from a parent to its child: the
// descriptors as extra files, and what they mean in one environment variable.
//
// Invariant: all that the child needs exists before it runs, and is kept alive
// by descriptors that it holds from its first instruction. So the parent may
// die at any time after the fork, and a child that dies before it takes its
// parcels is noticed like any other death.
package handoff

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"reflect"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Handle is something that a child can inherit.
type Handle interface {
	pack(Launch) (Parcel, error)
}

// A Packer prepares a parcel for one child. A type becomes a Handle by
// embedding one under an unexported alias, which adds nothing to its surface.
type Packer func(Launch) (Parcel, error)

func (p Packer) pack(l Launch) (Parcel, error) {
	if p == nil {
		return Parcel{}, errs.Invalid("handle was never opened")
	}
	return p(l)
}

// A Launch is shared by the packers of one child. It gives the identity that
// was reserved for the child in each directory.
type Launch map[sys.Inode]uint64

// A Parcel is one handle on its way to a child.
type Parcel struct {
	Kind  string
	Files []sys.FD // Start closes these, so they are usually duplicates
	Note  []byte
	// Done, if set, is called once the files are closed.
	Done func(started bool)
}

// Start starts cmd with the handles. On error none of them has changed.
func Start[H Handle](cmd *exec.Cmd, handles map[string]H) (err error) {
	if cmd == nil {
		return errs.Invalid("nil command")
	}
	var (
		parcels []Parcel
		files   []*os.File
	)
	defer func() {
		for _, f := range files {
			_ = f.Close()
		}
		for _, p := range parcels {
			if p.Done != nil {
				p.Done(err == nil)
			}
		}
	}()
	add := func(fds ...sys.FD) (passed []descriptor, err error) {
		for _, fd := range fds {
			info, statErr := fd.Stat()
			err = errors.Join(err, statErr)
			passed = append(passed, descriptor{sys.FD(3 + len(cmd.ExtraFiles) + len(files)), info.Inode})
			files = append(files, fd.File("inherited"))
		}
		return passed, err
	}

	lifeline, err := parentLifeline()
	if err != nil {
		return err
	}
	d := description{Version: version, Items: map[string]item{}}
	if d.Parent, err = add(lifeline); err != nil {
		return err
	}
	launch := Launch{}
	for _, key := range slices.Sorted(maps.Keys(handles)) {
		p, err := packOne(key, handles[key], launch)
		if err != nil {
			return fmt.Errorf("handle %q: %w", key, err)
		}
		parcels = append(parcels, p)
		passed, err := add(p.Files...)
		if err != nil {
			return err
		}
		d.Items[key] = item{p.Kind, passed, p.Note}
	}
	text, err := json.Marshal(d)
	if err != nil {
		return err
	}
	fault.Point("handoff.packed")

	env, extra := cmd.Env, cmd.ExtraFiles
	cmd.Env = append(cmd.Environ(), variable+"="+string(text))
	cmd.ExtraFiles = slices.Concat(extra, files)
	err = cmd.Start()
	cmd.Env, cmd.ExtraFiles = env, extra
	fault.Point("handoff.started")
	return err
}

func packOne(key string, h Handle, launch Launch) (Parcel, error) {
	v := reflect.ValueOf(h)
	switch {
	case !utf8.ValidString(key):
		return Parcel{}, errs.Invalid("key is not UTF-8")
	case !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil():
		return Parcel{}, errs.Invalid("nil handle")
	}
	return h.pack(launch)
}

// The write end stays open, and unused, until this process ends.
var lifeline struct {
	sync.Mutex
	made bool
	r    sys.FD
}

// parentLifeline returns a descriptor that reads EOF once this process ends.
func parentLifeline() (sys.FD, error) {
	lifeline.Lock()
	defer lifeline.Unlock()
	if !lifeline.made {
		r, _, err := sys.Pipe()
		if err != nil {
			return sys.None, err
		}
		lifeline.made, lifeline.r = true, r
	}
	return lifeline.r.Dup()
}
