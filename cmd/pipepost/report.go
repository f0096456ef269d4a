package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/inspect"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/sys"
)

func (a *app) look(name string) (inspect.Object, error) {
	o, err := inspect.Look(a.dir, name)
	if errors.Is(err, fs.ErrNotExist) {
		path, _ := names.Resolve(a.dir)
		return o, missingError{name, path}
	}
	return o, errs.Op("look at", name, err)
}

type missingError struct{ name, dir string }

func (e missingError) Error() string {
	return fmt.Sprintf("there is no object %q in %s", e.name, e.dir)
}
func (e missingError) Unwrap() error { return fs.ErrNotExist }

func (a *app) list() ([]inspect.Object, error) { return inspect.List(a.dir) }

// rateWindow is how long a single report watches for its rates.
const rateWindow = 100 * time.Millisecond

// withRates looks twice, unless no mailbox is in use.
func withRates(look func() ([]inspect.Object, error)) ([]inspect.Object, error) {
	before, err := look()
	if err != nil || !inspect.InUse(before) {
		return before, err
	}
	time.Sleep(rateWindow)
	now, err := look()
	inspect.Rate(now, before)
	return now, err
}

func printLines(lines []string) error {
	if len(lines) == 0 {
		return nil
	}
	_, err := fmt.Println(strings.Join(lines, "\n"))
	return err
}

// printJSON prints one line.
func printJSON[T any](report T) error { return writeJSON(os.Stdout, report) }

// writeJSON writes one line, in one piece.
func writeJSON[T any](to *os.File, report T) error {
	var text strings.Builder
	enc := json.NewEncoder(&text)
	enc.SetEscapeHTML(false)
	if err := enc.Encode(report); err != nil {
		return err
	}
	_, err := to.WriteString(render.SafeJSON(text.String()))
	return err
}

// who names a process in full.
func who(p inspect.Process) string {
	switch {
	case p.PID == 0:
		return "a child that is starting"
	case sys.Portable && p.Command == "": // which sees no command lines
		return strconv.Itoa(p.PID)
	case p.Command == "":
		return fmt.Sprintf("%d (ended, or not visible here)", p.PID)
	}
	return fmt.Sprintf("%d (%s)", p.PID, p.Command)
}

// kind adds what is special about an object to its kind, and stays one word.
func kind(o inspect.Object) string {
	switch {
	case o.Mailbox != nil && o.ByReference:
		return o.Kind + ",by-reference"
	case o.Mutex != nil && o.PriorityInheritance:
		return o.Kind + ",priority-inheritance"
	}
	return o.Kind
}

// depth is the number that says most about an object of its kind.
func depth(o inspect.Object) string {
	switch {
	case o.Mailbox != nil && o.Capacity < 0:
		return fmt.Sprint(o.Depth)
	case o.Mailbox != nil:
		return fmt.Sprintf("%d/%d", o.Depth, o.Capacity)
	case o.Semaphore != nil:
		return fmt.Sprintf("%d/%d", o.Permits-o.Free, o.Permits)
	case o.Barrier != nil:
		return fmt.Sprintf("%d/%d", o.Arrived, o.Parties)
	}
	return "-"
}

func rate(perSecond float64) string {
	switch {
	case perSecond >= 1e6:
		return fmt.Sprintf("%.1fM", perSecond/1e6)
	case perSecond >= 1e4:
		return fmt.Sprintf("%.0fk", perSecond/1e3)
	case perSecond > 0 && perSecond < 10:
		return fmt.Sprintf("%.1f", perSecond)
	}
	return fmt.Sprintf("%.0f", perSecond)
}

func amount(n int64, what string) string {
	if n == 1 && what != "permit" && what != "message" {
		return what
	}
	return count(n, what)
}

// parts has a row for each owner, holder and waiter: what it does, and who it is.
func parts(o inspect.Object) [][]string { return partsBy(o, who) }

func partsBy(o inspect.Object, who func(inspect.Process) string) (rows [][]string) {
	for _, p := range o.Owners {
		rows = append(rows, []string{"owner", "", who(p)})
	}
	for _, h := range o.Holders {
		rows = append(rows, []string{"holder", amount(h.Count, h.Holds), who(h.Process)})
	}
	for _, w := range o.Waiters {
		waited := time.Duration(w.Seconds * float64(time.Second)).Round(100 * time.Millisecond)
		rows = append(rows, []string{"waiter", fmt.Sprintf("%s, for %v", amount(w.Count, w.Wants), waited), who(w.Process)})
	}
	return rows
}

func objectRows(objects []inspect.Object) [][]string {
	rows := [][]string{{"NAME", "KIND", "STATE", "DEPTH", "IN/S", "OUT/S", "HOLDERS", "WAITERS"}}
	for _, o := range objects {
		in, out := "-", "-"
		if o.Mailbox != nil {
			in, out = rate(o.SendRate), rate(o.ReceiveRate)
		}
		rows = append(rows, []string{o.Name, kind(o), o.State, depth(o), in, out, fmt.Sprint(len(o.Holders)), fmt.Sprint(len(o.Waiters))})
	}
	return rows
}

var processHeading = []string{"NAME", "ROLE", "WHAT", "PID (COMMAND)"}

func withName(name string, parts [][]string) [][]string {
	for i, part := range parts {
		parts[i] = slices.Insert(part, 0, name)
	}
	return parts
}

// overview is a table of the objects, and one of the processes that have a part in them.
func overview(objects []inspect.Object) []string {
	objects = inspect.Flatten(objects)
	lines, processes := render.Table(objectRows(objects)), [][]string{processHeading}
	for _, o := range objects {
		processes = append(processes, withName(o.Name, parts(o))...)
	}
	if len(processes) == 1 {
		return lines
	}
	return slices.Concat(lines, []string{""}, render.Table(processes))
}
