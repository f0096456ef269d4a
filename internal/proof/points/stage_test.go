//go:build faults

package points

import (
	"context"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/link"
)

// Two actors are children. The others are goroutines with handles of their own.
const (
	victim = "V" // meets its fate at the point under test
	doomed = "D" // dies first, to give the victim something to repair
	prober = "P" // makes calls while the victim is stopped
)

// An op is one call, as the stage saw it.
type op struct {
	request
	result
	who          string
	began, ended int    // by the stage's clock; ended is 0 while it is in progress
	line         string // calls that sleep in one line must be served in order
	slept        bool
	dismissed    bool // it was cancelled, or its handle closed
	doubtful     bool // its process died
}

func (o *op) ok() bool { return o.ended != 0 && !o.doubtful && o.Err == "" }

func (o *op) is(verbs ...string) bool { return slices.Contains(verbs, o.Verb) }

func (o *op) gave(sentinels ...error) bool {
	return slices.ContainsFunc(sentinels, func(err error) bool { return o.Err == err.Error() })
}

func (o *op) String() string { return fmt.Sprintf("#%d %s %s", o.ID, o.who, o.Verb) }

type actor struct {
	take  func(request)
	kit   kit             // of a goroutine
	child *proctest.Child // of a child
	open  bool
	dead  bool
}

// A stage plays one scene once.
type stage struct {
	*testing.T
	trial
	dir    string
	root   names.Root
	model  model
	actors map[string]*actor
	events chan event
	ops    []*op
	clock  int
	diary  []string

	stopped, probing bool
	sprung           bool // the victim came to the point
	deaths           int
}

func newStage(t *testing.T, tr trial) *stage {
	s := &stage{T: t, trial: tr, dir: t.TempDir(), actors: map[string]*actor{}, events: make(chan event, 1024)}
	var err error
	s.root, err = names.FindRoot(s.dir)
	require.NoError(t, err)
	s.model = tr.scene.subject.model(s)
	t.Cleanup(func() {
		if s.root.Close(); t.Failed() {
			t.Log("\n" + strings.Join(s.diary, "\n"))
		}
	})
	return s
}

func (s *stage) note(format string, args ...any) {
	s.clock++
	s.diary = append(s.diary, fmt.Sprintf(format, args...))
}

// cast returns an actor, which starts at its first line.
func (s *stage) cast(who, verb string) *actor {
	if a := s.actors[who]; a != nil {
		return a
	}
	a := &actor{}
	s.actors[who] = a
	if who != victim && who != doomed {
		a.kit = s.scene.subject.kit(s.dir, who)
		a.take = (&performer{a.kit, func(e event) { s.events <- e }, map[int]context.CancelFunc{}}).take
		return a
	}
	var handles link.Handles
	if verb == "inherit" {
		handles = link.Handles{objectName: s.actors["A"].kit.(*boxKit).m.AsCoOwner()}
	}
	// Not Child.Tell, since the victim may die at any moment, even from a timer.
	orders, w, err := os.Pipe()
	require.NoError(s, err)
	defer orders.Close()
	s.Cleanup(func() { _ = w.Close() })
	cmd := childRole.Command(s.scene.name, s.dir, who)
	cmd.ExtraFiles = []*os.File{orders}
	child := proctest.Launch(s, cmd, handles)
	a.child = child
	a.take = func(r request) { _ = json.NewEncoder(w).Encode(r) }
	go func() {
		for line := range child.Lines {
			e := event{from: who}
			proctest.Check(json.Unmarshal([]byte(line), &e))
			s.events <- e
		}
		s.events <- event{from: who, ended: true}
	}()
	switch {
	case who == victim && s.point == "":
		a.take(request{Verb: "observe"})
	case who == victim:
		a.take(request{Verb: "arm", Text: s.point, Count: s.skip, N: int(s.fate.signal())})
	}
	return a
}

// parse reads "who verb [text] [n [count]]".
func parse(line string) *op {
	words := strings.Fields(line)
	o := &op{who: words[0], request: request{Verb: words[1], Count: 1}}
	numbers := []*int{&o.request.N, &o.Count}
	for _, word := range words[2:] {
		if n, err := strconv.Atoi(word); err == nil {
			*numbers[0], numbers = n, numbers[1:]
		} else {
			o.request.Text = word
		}
	}
	return o
}

// start begins a line. It returns nil if there is no call to wait for: a death
// can leave the rest of a script with lines that no longer apply.
func (s *stage) start(line string) *op {
	o := parse(line)
	a := s.cast(o.who, o.Verb)
	switch {
	case a.dead:
	case o.is("dies-at"):
		a.take(request{Verb: "arm", Text: o.request.Text, Count: o.request.N, N: int(unix.SIGKILL)})
	case o.is("dies"):
		s.kill(o.who)
	case o.is("cancel"):
		for _, p := range s.pendingOf(o.who) {
			p.dismissed = true
			a.take(request{Verb: "cancel", About: p.ID})
		}
	case o.is("census") || o.is("remove") || a.open != o.is(openers...):
		if o.ID = len(s.ops) + 1; !s.model.begin(o) {
			break
		}
		if o.is("close") {
			a.open = false
			for _, p := range s.pendingOf(o.who) {
				p.dismissed = true
			}
		}
		if o.line != "" && len(s.all(func(p *op) bool { return p.ended == 0 && p.line == o.line })) > 0 {
			proctest.OutlastOvertaking()
		}
		s.note("%v begins: %+v", o, o.request)
		o.began, s.ops = s.clock, append(s.ops, o)
		a.take(o.request)
		return o
	}
	return nil
}

var openers = []string{"open", "create", "claim", "inherit", "subscribe"}

// play plays lines that are parted by semicolons, and comes to rest after each.
// It returns the last line's call.
func (s *stage) play(script string) (last *op) {
	for line := range strings.SplitSeq(script, ";") {
		last = s.start(line)
		s.await(s.unrest)
	}
	return last
}

// must plays a line whose call must succeed.
func (s *stage) must(line string) *op {
	o := s.play(line)
	require.True(s, o != nil && o.ok(), "%q failed", line)
	return o
}

func (s *stage) all(test func(*op) bool) []*op {
	return slices.DeleteFunc(slices.Clone(s.ops), func(o *op) bool { return !test(o) })
}

// pending returns the calls in progress that have one of the verbs.
func (s *stage) pending(verbs ...string) []*op {
	return s.all(func(o *op) bool { return o.ended == 0 && o.is(verbs...) })
}

func (s *stage) pendingOf(who string) []*op {
	return s.all(func(o *op) bool { return o.ended == 0 && o.who == who })
}

// tally returns how many calls with one of the verbs surely had their effect, and
// how many may have.
func (s *stage) tally(verbs ...string) (least, most int) {
	for _, o := range s.ops {
		if o.is(verbs...) && o.ok() {
			least++
		}
		if o.is(verbs...) && o.Err == "" {
			most++
		}
	}
	return least, most
}

// await follows the news until there is no objection.
func (s *stage) await(objection func() error) {
	deadline := time.Now().Add(proctest.Patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		for len(s.events) > 0 {
			s.hear(<-s.events)
		}
		if s.stopped && !s.probing {
			s.probe()
			continue
		}
		err := objection()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			require.NoError(s, err)
		}
		select {
		case e := <-s.events:
			s.hear(e)
		case <-time.After(pause):
		}
	}
}

func (s *stage) hear(e event) {
	switch {
	case e.Trapped:
		s.note("%s is at its point", e.from)
		s.actors[e.from].dead = e.from != victim || s.fate == killed
		if e.from == victim {
			s.sprung, s.stopped = true, s.fate != killed
		}
	case e.ended:
		require.True(s, s.actors[e.from].dead, "%s ended by itself", e.from)
		s.actors[e.from].child.Kill()
		s.bury(e.from)
	case e.Slept:
		s.note("%v sleeps", s.ops[e.ID-1])
		s.ops[e.ID-1].slept = true
	default:
		o := s.ops[e.ID-1]
		s.note("%v returns %+v", o, *e.Result)
		o.result, o.ended = *e.Result, s.clock
		if o.ok() && o.is(openers...) {
			s.actors[o.who].open = true
		}
		if !o.ok() && (!o.dismissed || !o.gave(context.Canceled, fs.ErrClosed)) {
			require.True(s, s.model.excuses(o), "%v gave %q", o, o.Err)
		}
		s.model.end(o)
	}
}

func (s *stage) kill(who string) {
	s.note("%s is killed", who)
	s.actors[who].dead = true
	s.actors[who].child.Kill()
}

func (s *stage) bury(who string) {
	s.note("%s is dead", who)
	s.actors[who].open, s.actors[who].child = false, nil
	s.deaths++
	for _, o := range s.pendingOf(who) {
		o.ended, o.doubtful = s.clock, true
		s.model.end(o)
	}
	s.model.gone(who)
}

// unrest says why the calls in progress cannot be left as they are.
func (s *stage) unrest() (err error) {
	for who, a := range s.actors {
		if a.dead && a.child != nil {
			return fmt.Errorf("%s is not yet dead", who)
		}
	}
	for _, p := range s.all(func(o *op) bool { return o.ended == 0 }) {
		if !p.slept || p.dismissed {
			return fmt.Errorf("%v does not return", p)
		}
		for _, later := range s.ops[p.ID:] {
			if p.line != "" && later.line == p.line && later.slept && later.ok() && later.who != prober {
				return fmt.Errorf("%v was served before %v", later, p)
			}
		}
	}
	s.look(objectName, func(v sight) { err = s.model.unrest(v) })
	return err
}

// probe makes the calls that a stopped process must not hold up, and then lets
// the victim go on, or kills it.
func (s *stage) probe() {
	child := s.actors[victim].child
	proctest.AwaitStop(s, child.PID())
	s.probing = true
	s.model.probe()
	s.stopped, s.probing = false, false
	if s.fate == resumed {
		s.note("%s goes on", victim)
		child.Continue()
	} else {
		s.kill(victim)
	}
}

func (s *stage) awaitReturn(o *op, orSleep bool) {
	s.await(func() error {
		if o == nil || o.ended != 0 || orSleep && o.slept {
			return nil
		}
		return fmt.Errorf("%v is held up by a stopped process", o)
	})
}

// prompt makes calls that must return although the victim is stopped.
func (s *stage) prompt(lines ...string) {
	for _, line := range lines {
		s.awaitReturn(s.start(line), false)
	}
}

// interrupt makes a call, and if it sleeps ends it with another line.
func (s *stage) interrupt(line, with string) {
	o := s.start(line)
	if s.awaitReturn(o, true); o != nil && o.ended == 0 {
		s.prompt(with)
		s.awaitReturn(o, false)
	}
}

// perform plays the whole scene. With no point set, it returns how often the
// victim passed each.
func (s *stage) perform() (passages map[string]int) {
	s.play(s.scene.script)
	if s.point == "" {
		require.NoError(s, json.Unmarshal([]byte(s.must("V census").result.Text), &passages))
	}
	for who, a := range s.actors {
		if a.child != nil {
			s.play(who + " dies")
		}
	}
	for who := range s.actors {
		s.play(who + " cancel")
	}
	s.model.finish()
	s.closeAll()
	s.await(func() error { return audit.Swept(s.dir) })
	return passages
}

func (s *stage) closeAll() {
	for who := range s.actors {
		s.play(who + " close")
	}
}
