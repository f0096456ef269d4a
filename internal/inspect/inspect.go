// Package inspect looks at a directory of objects from outside. It maps them for
// reading only, and never attaches, takes a guard, waits or makes a file. So it
// changes nothing, and a stopped process cannot hold it up. The price is that an
// object in use is not seen at one instant.
package inspect

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/describe"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/sys"
	_ "github.com/pipepost/pipepost/internal/topic" // which describes its kind, as package queue does
	_ "github.com/pipepost/pipepost/sync"           // and so does this
)

// An Object is what was seen of one object. Its JSON form is documented.
type Object struct {
	Name  string `json:"name"`
	Kind  string `json:"kind"`
	State string `json:"state"`
	Error string `json:"error,omitempty"` // why it is Unreadable
	Perm  string `json:"perm,omitempty"`

	describe.Details

	Owners   []Process `json:"owners"`
	Holders  []Holder  `json:"holders"`
	Waiters  []Waiter  `json:"waiters"`
	Attached []Process `json:"attached"`
	// Links are the mailboxes that lead to a registered process.
	Links []Object `json:"links,omitempty"`

	Settings block.Settings `json:"-"`

	id    uint64
	at    time.Duration
	waits []*waitFor
}

// The states that an object of any kind can be in.
const (
	Dead       = "dead" // it has ended, and only its files are left
	Unreadable = "unreadable"
)

// A Process is one that has an object open.
type Process struct {
	PID     int    `json:"pid"`     // 0 for a child that has not yet inherited
	Command string `json:"command"` // empty if no process here has the PID

	id uint64 // random, so it holds across PID namespaces; 0 if it has no handle
}

// A Holder has a lock, permits, or messages on loan.
type Holder struct {
	Process
	Holds string `json:"holds"`
	Count int64  `json:"count"`

	bell uint64
}

// A Waiter is one waiting goroutine.
type Waiter struct {
	Process
	Wants   string  `json:"wants"`
	Count   int64   `json:"count"`
	Seconds float64 `json:"seconds"`
}

// List describes the objects in dir, by name. A missing directory has none.
func List(dir string) ([]Object, error) {
	objects := []Object{}
	root, err := names.FindRoot(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return objects, nil
	}
	if err != nil {
		return nil, err
	}
	defer root.Close()
	entries, err := root.FD.List()
	if err != nil {
		return nil, err
	}
	slices.Sort(entries)
	l := newLooker(root)
	for _, name := range entries {
		if names.Check(name) != nil {
			continue
		}
		if o, err := l.look(name); err == nil {
			objects = append(objects, o)
		}
	}
	return objects, nil
}

// Look describes one object, or gives fs.ErrNotExist.
func Look(dir, name string) (Object, error) {
	if err := names.Check(name); err != nil {
		return Object{}, err
	}
	root, err := names.FindRoot(dir)
	if err != nil {
		return Object{}, err
	}
	defer root.Close()
	return newLooker(root).look(name)
}

// look fails only if there is no object of the name.
func (l *looker) look(name string) (Object, error) {
	o := Object{Name: name, Kind: "unknown", Owners: []Process{}, Holders: []Holder{}, Waiters: []Waiter{}, Attached: []Process{}}
	b, err := object.View(l.root, name)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errs.Mismatch) {
		return Object{}, err
	}
	if err == nil {
		defer b.Close()
		o.Kind, o.Settings, o.id, o.at = b.Kind.String(), b.Settings, b.ID, sys.Now()
		o.Perm = fmt.Sprintf("%04o", uint32(b.Perm))
		err = l.describe(b, &o)
	}
	if err != nil {
		o.State, o.Error = Unreadable, err.Error()
	}
	if o.Settings.Kind == block.Process {
		o.Links = l.links(&o)
	}
	return o, nil
}

func (l *looker) links(to *Object) (links []Object) {
	files, _ := l.root.Links(to.id) // the process is still worth showing
	for _, file := range files {
		if link, err := l.look(file); err == nil {
			link.Name = strings.TrimRight(string(link.Settings.Label[:]), "\x00") + " -> " + to.Name
			links = append(links, link)
		}
	}
	return links
}

// Flatten returns the objects with each one's links after it.
func Flatten(objects []Object) (all []Object) {
	for _, o := range objects {
		all = append(append(all, o), o.Links...)
	}
	return all
}

// InUse reports whether any of the objects is a mailbox that a process has open,
// and so whether a second look could show a rate.
func InUse(objects []Object) bool {
	return slices.ContainsFunc(Flatten(objects), func(o Object) bool { return o.Mailbox != nil && len(o.Attached) > 0 })
}

// Rate sets the rates of the mailboxes in now, from an earlier look.
func Rate(now, earlier []Object) {
	before := map[uint64]Object{}
	for _, o := range Flatten(earlier) {
		before[o.id] = o
	}
	for _, o := range Flatten(now) {
		if was := before[o.id]; o.Mailbox != nil && was.Mailbox != nil && o.at > was.at {
			seconds := (o.at - was.at).Seconds()
			o.SendRate = float64(o.Sent-was.Sent) / seconds
			// A loan that returns is no longer counted as received.
			o.ReceiveRate = float64(o.Received-min(was.Received, o.Received)) / seconds
		}
	}
}
