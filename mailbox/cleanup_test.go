package mailbox_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/mailbox"
)

// untilOnly uses the library normally until the directory holds just these files.
func (s *site) untilOnly(files ...string) {
	s.t.Helper()
	slices.Sort(files)
	defer func() { assert.Equal(s.t, files, s.files()) }()
	s.until("the dead are cleared away", func() bool {
		m, err := mailbox.Create[string]("passing", 1, s.at()...)
		require.NoError(s.t, err)
		require.NoError(s.t, m.Close())
		return slices.Equal(files, s.files())
	})
}

func TestCloseLeavesAnEmptyDirectory(t *testing.T) {
	each(t, kinds(ownedLanes, 1), func(t *testing.T, b *box) {
		child := b.sender().do("send unread").do("register peer 1", b.lane)
		p := b.register("me", 1, b.lane.with()...)
		child.do("process send me unread")
		require.NoError(t, p.Send(b.ctx, "peer", "unread"))
		child.do("close").do("process close")
		require.NoError(t, p.Close())
		require.NoError(t, b.Close())
		assert.Empty(t, b.files())
	})
}

func TestScenarioFilesLeftAfterACrash(t *testing.T) {
	s := longSite(t)
	s.agent().do("create kept 5 persistent").do("send old").do("close").exit()
	stopped := s.agent().do("create stopped 5 pipe")
	stopped.Stop()
	server := &node{s.register("server", 1), s, kind{}}
	require.NoError(t, os.Mkdir(filepath.Join(s.dir, "users-own"), 0o700))
	require.NoError(t, os.WriteFile(filepath.Join(s.dir, "notes"), nil, 0o600))
	before := s.files()

	for i, name := range shortSeries("client", 100) {
		l := ownedLanes[i%2]
		client := s.agent().do("register", name, 1, l).do("create", name+"-box", 1, l).do("send unread")
		client.do("process send server hello")
		require.NoError(t, server.Send(s.ctx, name, "unread"))
		client.Kill()
		server.beginReceive(name).gives("hello")
	}
	// A server learns that a link is spent when it next looks for a message.
	server.beginReceive("client99").fails(mailbox.ErrGone)
	s.untilOnly(before...)

	s.openBox("kept").expectOnly("old")
	s.openBox("stopped").send("x")
	stopped.Continue()
	stopped.Tell("receive").Expect("x")
}

func TestLinksOfTwoKilledProcessesAreReclaimed(t *testing.T) {
	eachLane(t, ownedLanes, func(t *testing.T, s *site, l lane) {
		a, b := s.agent().do("register a 1", l), s.agent().do("register b 1", l)
		a.do("process send b unread").do("create box 1", l)
		b.do("process send a unread").do("open box")
		a.Kill()
		b.Kill()
		require.NotEmpty(t, s.files())
		s.untilOnly()
	})
}

func TestCleanUpNeverTouchesTheLiving(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		root, err := names.FindRoot(s.dir)
		require.NoError(t, err)
		defer root.Close()
		ctx, cancel := context.WithCancel(s.ctx)
		defer cancel()
		sweeping := s.begin(func() (err error) {
			for err == nil && ctx.Err() == nil {
				_, err = object.Sweep(root, true)
			}
			return err
		})
		owner, sender := s.agent(), s.agent()
		for _, name := range shortSeries("box", 20) {
			owner.do("create", name, 1, l)
			sender.do("open", name).do("send", name).do("close")
			owner.Tell("receive").Expect(name)
			owner.do("close")
		}
		cancel()
		sweeping.succeeds()
	})
}

func TestScenarioSomethingElseDeletesPartOfTheState(t *testing.T) {
	eachLane(t, allLanes, func(t *testing.T, s *site, l lane) {
		files := []string{"box/control", "box/data", "box/pipe", "box", ".peer-*"}
		if l != pipe {
			files = slices.Delete(files, 2, 3)
		}
		for _, file := range files {
			for _, attached := range []bool{true, false} {
				t.Run(fmt.Sprintf("%s,attached=%t", file, attached), func(t *testing.T) { deleteAndReopen(parallelSite(t), l, file, attached) })
			}
		}
	})
}

func deleteAndReopen(s *site, l lane, pattern string, attached bool) {
	t := s.t
	owner := s.agent().do("create box 5", l).do("send one two")
	if !attached {
		owner.Kill()
	}
	paths, err := filepath.Glob(filepath.Join(s.dir, pattern))
	require.NoError(t, err)
	require.Len(t, paths, 1)
	require.NoError(t, os.RemoveAll(paths[0]))

	m, err := mailbox.TryOpen[string]("box", s.at()...)
	if err == nil {
		assert.NoError(t, m.Send(s.ctx, "three"))
		require.NoError(t, m.Close())
	} else if !errors.Is(err, fs.ErrNotExist) {
		requireCause(t, err, mailbox.ErrCorrupt, filepath.Base(pattern))
	}
	if attached {
		assert.Contains(t, []string{"one", failure(mailbox.ErrGone)}, owner.ask("receive"))
		owner.do("close")
	}

	// The name can always be had again.
	if err := mailbox.Remove("box", s.at()...); err != nil {
		require.ErrorIs(t, err, fs.ErrNotExist)
	}
	s.box(kind{l, 5, "box"}).expectWhole()
}

// A file of the user's stops the removal at the same step as a kill before its last would.
func TestSweepFinishesARemovalThatLeftAnEmptyDirectory(t *testing.T) {
	s := parallelSite(t)
	owner := s.agent().do("create box 1 pipe")
	stray := filepath.Join(s.dir, "box", "notes")
	require.NoError(t, os.WriteFile(stray, nil, 0o600))
	owner.do("close").do("create other 1 pipe")
	require.NoError(t, os.Remove(stray))
	own := map[string]fs.FileMode{"private": 0o700, "public": 0o755, "scratch": 0o777 | fs.ModeSticky}
	for name, mode := range own {
		require.NoError(t, os.Mkdir(filepath.Join(s.dir, name), 0o700))
		require.NoError(t, os.Chmod(filepath.Join(s.dir, name), mode))
	}
	owner.Kill()
	s.untilOnly(slices.Collect(maps.Keys(own))...)
}
