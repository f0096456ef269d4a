package mailbox_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

func TestGoodNames(t *testing.T) {
	s := parallelSite(t)
	server := s.register("server", 1)
	for _, name := range []string{"a", strings.Repeat("n", 200), strings.Repeat("é", 100), "-rf *; $(x) 'a' \\ %s", "a.", "control", " "} {
		b := s.box(kind{pipe, 1, name})
		s.openBox(name).send("x")
		b.expect("x")
		require.NoError(t, b.Close())

		require.NoError(t, s.register(name, 1).Send(s.ctx, "server", "x"))
		_, from, err := server.Receive(s.ctx)
		require.NoError(t, err)
		assert.Equal(t, name, from)
	}
}

func TestBadNames(t *testing.T) {
	s := parallelSite(t)
	p := s.register("p", 1)
	before := s.files()
	for name, cause := range map[string]string{
		"":                             "empty",
		strings.Repeat("n", 201):       "200",
		strings.Repeat("é", 100) + "n": "200",
		"a/b":                          "slash",
		"/":                            "slash",
		".":                            "dot",
		"..":                           "dot",
		".hidden":                      "dot",
		"a\x00b":                       "control",
		"a\nb":                         "control",
		"\x1b[2J":                      "control",
		"a\u0085":                      "control",
		"\xff":                         "UTF-8",
	} {
		refusals := []error{
			errorOf(mailbox.Open[string](s.ctx, name, s.at()...)),
			errorOf(mailbox.TryOpen[string](name, s.at()...)),
			errorOf(mailbox.Register[string](name, 1, s.at()...)),
			errorOf(mailbox.Create[string](name, 1, s.at(mailbox.Persistent())...)),
			mailbox.Remove(name, s.at()...),
			p.Send(s.ctx, name, "x"), p.Watch(s.ctx, name), errorOf(p.ReceiveFrom(s.ctx, name)),
			errorOf(mailbox.CallProcess[string](s.ctx, p, name, "x")),
		}
		if name != "" {
			refusals = append(refusals, errorOf(mailbox.Create[string](name, 1, s.at()...)))
		}
		for _, err := range refusals {
			requireCause(t, err, fs.ErrInvalid, cause)
			assert.NotRegexp(t, `\p{Cc}`, err.Error())
		}
	}
	assert.Equal(t, before, s.files())
}

func TestAllKindsShareOneNameSpace(t *testing.T) {
	s := parallelSite(t)
	p := s.register("process", 1)
	listener, err := link.Listen("listener", link.Dir(s.dir))
	keep(s, listener, err)
	require.NoError(t, os.WriteFile(filepath.Join(s.dir, "file"), []byte("mine"), 0o600))
	s.box(kind{pipe, 1, "box"})
	before := s.files()

	for _, name := range []string{"process", "listener", "file"} {
		requireCause(t, errorOf(mailbox.Open[string](s.ctx, name, s.at()...)), mailbox.ErrMismatch, name)
		assert.ErrorIs(t, errorOf(mailbox.Create[string](name, 1, s.at()...)), mailbox.ErrMismatch)
		assert.ErrorIs(t, errorOf(mailbox.Create[string](name, 1, s.at(mailbox.Persistent())...)), mailbox.ErrMismatch)
		assert.ErrorIs(t, mailbox.Remove(name, s.at()...), mailbox.ErrMismatch)
	}
	assert.ErrorIs(t, errorOf(mailbox.Register[string]("box", 1, s.at()...)), mailbox.ErrMismatch)
	assert.ErrorIs(t, p.Send(s.ctx, "box", "x"), mailbox.ErrMismatch)
	assert.Equal(t, before, s.files())
}

func TestUsersDirectoryIsNeverEmptied(t *testing.T) {
	s := parallelSite(t)
	for _, file := range []string{"notes/todo", "dataset/data"} {
		name, path := filepath.Dir(file), filepath.Join(s.dir, file)
		require.NoError(t, os.Mkdir(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte("mine"), 0o600))
		assert.ErrorIs(t, errorOf(mailbox.Create[string](name, 1, s.at()...)), fs.ErrExist)
	}
	assert.Error(t, mailbox.Remove("notes", s.at()...))
	s.agent().do("create box 1 pipe").Kill()
	s.untilOnly("dataset", "notes")
	assert.FileExists(t, filepath.Join(s.dir, "notes/todo"))
	assert.FileExists(t, filepath.Join(s.dir, "dataset/data"))
}

func TestOpenWaitsForTheName(t *testing.T) {
	s := parallelSite(t)
	requireCause(t, errorOf(mailbox.TryOpen[string]("box", s.at()...)), fs.ErrNotExist, "box")
	assert.ErrorIs(t, errorOf(mailbox.Open[string](s.briefly(), "box", s.at()...)), context.DeadlineExceeded)

	s.agent().do("create box 1 pipe").Kill()
	sender := s.agent()
	sender.Tell("within 5ms open box").Expect(failure(context.DeadlineExceeded))
	sender.Tell("open box").Tell("send x")
	s.box(kind{pipe, 1, "box"}).expect("x")
}

func TestFilesArePrivateByDefault(t *testing.T) {
	s := parallelSite(t)
	s.dir = filepath.Join(s.dir, "made", "for", "it")
	s.box(kind{pipe, 1, "box"})
	require.NoError(t, s.register("me", 1).Send(s.ctx, "me", "x"))
	require.NoError(t, filepath.WalkDir(s.dir, func(path string, _ fs.DirEntry, _ error) error {
		info, err := os.Stat(path)
		if err == nil {
			assert.Zero(t, info.Mode().Perm()&0o077, path)
		}
		return err
	}))
}

func TestScenarioSecondOwnerTakesTheNameSilently(t *testing.T) {
	t.Parallel()
	for _, verb := range []string{"create", "register"} {
		t.Run(verb, func(t *testing.T) {
			s := parallelSite(t)
			racers := make([]agent, 10)
			for i := range racers {
				racers[i] = s.agent()
			}
			owner := s.agent().do(verb, "name 1 pipe")
			for round := range 4 {
				racers[0].Tell(verb, "name 1 pipe").Expect(failure(fs.ErrExist))
				owner.Kill()
				for _, racer := range racers {
					racer.Tell(verb, "name 1", ownedLanes[round%2])
				}
				var winners, losers []agent
				for _, racer := range racers {
					if answer := racer.Line(); answer == ok {
						winners = append(winners, racer)
					} else {
						assert.Equal(t, failure(fs.ErrExist), answer)
						losers = append(losers, racer)
					}
				}
				require.Len(t, winners, 1)
				owner, racers = winners[0], losers
			}
		})
	}
}

func TestScenarioTwoUsersCollide(t *testing.T) {
	t.Parallel()
	parent := t.TempDir()
	roots := []string{"one", "two"}
	var boxes []*box
	for _, root := range roots {
		s := newSite(t)
		s.dir = filepath.Join(parent, root)
		b := s.box(kind{pipe, 1, "box"})
		b.sender().do("send", root)
		boxes = append(boxes, b)
	}
	boxes[0].expectOnly("one")
	require.NoError(t, mailbox.Remove("box", boxes[0].at()...))
	boxes[1].expectOnly("two")
	assert.Equal(t, roots, (&site{t: t, dir: parent}).files())
}

func TestScenarioStartUpOrderNeedsSleeps(t *testing.T) {
	t.Parallel()
	for _, first := range []string{"sender", "receiver", "both"} {
		t.Run(first, func(t *testing.T) {
			s := parallelSite(t)
			sender, receiver := s.agent(), s.agent()
			for i, name := range shortSeries("box", 100) {
				create := fmt.Sprintln("create", name, capacities[i%len(capacities)], allLanes[i%len(allLanes)])
				switch create = strings.TrimSpace(create); first {
				case "sender":
					sender.Tell("open", name)
					assert.ErrorIs(t, errorOf(mailbox.TryOpen[string](name, s.at()...)), fs.ErrNotExist)
					receiver.do(create)
				case "receiver":
					receiver.do(create)
					sender.Tell("open", name)
				default:
					receiver.Tell(create)
					sender.Tell("open", name)
					receiver.Expect(ok)
				}
				sender.Tell("send", name).Tell("close")
				receiver.Tell("receive").Expect(name)
				receiver.do("close")
				sender.Expect(ok).Expect(ok).Expect(ok)
			}
		})
	}
}

func TestScenarioHiddenLimitsWithMisleadingErrors(t *testing.T) {
	s := longSite(t)
	s.dir = filepath.Join(s.dir, strings.Repeat("d", 150), strings.Repeat("e", 150))
	owner := s.agent()
	var made []string
	for i, name := range shortSeries("box", 2000) {
		if answer := owner.ask("create", name, 1, ownedLanes[i%2]); answer != ok {
			assert.Contains(t, answer, syscall.EMFILE.Error())
			break
		}
		made = append(made, name)
	}
	require.NotEmpty(t, made)
	assert.Equal(t, slices.Sorted(slices.Values(made)), s.files()[1:], "beside the owner's bell")
	s.openBox(made[0]).send("x")
}
