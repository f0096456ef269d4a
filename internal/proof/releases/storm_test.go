package releases

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/releases/agent"
)

// A post is a place in a storm. When its process is killed, another takes it.
type post struct {
	release release
	work    string // a storm command of the agent
	running job
}

// storm keeps one worker of each release busy at each kind of work, kills them at
// random, and returns the ledger. The seed fixes who is killed and what is sent.
// The scheduler decides the rest.
func (s *scene) storm(start func(r release, work string) *process, works ...string) (ledger string) {
	const kills, seed = 16, 1
	ledger = filepath.Join(s.dir, agent.Ledger)
	require.NoError(s.t, os.WriteFile(ledger, nil, 0o600))
	random, workers := rand.New(rand.NewPCG(seed, 0)), 0
	command := func(p *post, rounds int) string {
		workers++
		return fmt.Sprint("storm.", p.work, " w", workers, " ", random.Int32(), " ", rounds)
	}
	var posts []*post
	fill := func(p *post) { p.running = start(p.release, p.work).begin(command(p, -1)) }
	for _, work := range works {
		for _, r := range []release{s.a, s.b} {
			p := &post{release: r, work: work}
			fill(p)
			posts = append(posts, p)
		}
	}
	// A second goroutine must get its work done, and the first must not have failed.
	checkAndKill := func(p *post) {
		worker := p.running.p.do(command(p, 3))
		require.Empty(s.t, worker.results[p.running.id], "%s", p.running)
		time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond)
		worker.kill()
	}
	for range kills {
		p := posts[random.IntN(len(posts))]
		checkAndKill(p)
		fill(p)
	}
	for _, p := range posts {
		p.running.p.do(command(p, 3))
	}
	for _, p := range posts {
		require.Empty(s.t, p.running.p.results[p.running.id], "%s", p.running)
		p.running.p.kill()
	}
	return ledger
}

// entries returns the words of each line of a ledger.
func entries(ledger string) (all [][]string) {
	for line := range strings.Lines(string(proctest.Must(os.ReadFile(ledger)))) {
		all = append(all, strings.Fields(line))
	}
	return all
}

func TestMailboxStorm(t *testing.T) {
	eachBothWays(t, lanes, func(s *scene, settings string) {
		keeper := s.start(s.a, "mailbox.Create q "+settings)
		ledger := s.storm(func(r release, work string) *process {
			if work == "Send" {
				return s.start(r, "mailbox.Open q")
			}
			return s.coOwner(r, keeper, settings)
		}, "Send", "Accept")
		keeper.do("q.Seal")
		keeper.want("storm.Accept keeper 0 -1", "EOF")
		auditMessages(s.t, entries(ledger))
	})
}

// auditMessages checks that nothing was lost, invented, damaged or reordered, and
// that a message came again only if its loan had not been settled.
func auditMessages(t *testing.T, ledger [][]string) {
	type history struct {
		call, sent, settled bool
		attempt             int
	}
	messages := map[string]*history{}
	latest := map[[2]string]int{} // the last round that a receiver had from a sender
	for _, words := range ledger {
		worker, event, label := words[0], words[1], words[2]
		if event == "sending" || event == "calling" {
			messages[label] = &history{call: event == "calling"}
		}
		m := messages[label]
		require.NotNil(t, m, "nobody sent it: %v", words)
		switch event {
		case "sent":
			m.sent = true
		case "answered":
			require.Equal(t, label, words[3], "the wrong reply")
			m.sent = true
		case "settled":
			m.settled = true
		case "accepted":
			attempt := proctest.Must(strconv.Atoi(words[3]))
			require.False(t, m.settled, "it came again after it was settled: %v", words)
			require.Greater(t, attempt, m.attempt, "it came twice: %v", words)
			require.False(t, m.call && attempt > 1, "a call ran again: %v", words)
			m.attempt = attempt
			if attempt == 1 {
				sender, rest, _ := strings.Cut(label, "/")
				digits, _, _ := strings.Cut(rest, ":")
				pair, round := [2]string{worker, sender}, proctest.Must(strconv.Atoi(digits))
				require.GreaterOrEqual(t, round, latest[pair], "it came out of order: %v", words)
				latest[pair] = round
			}
		}
	}
	require.NotEmpty(t, messages)
	for label, m := range messages {
		require.False(t, m.sent && m.attempt == 0, "%s was lost", label)
	}
}

func TestMutexStorm(t *testing.T) {
	bothWays(t, func(s *scene) {
		ledger := entries(s.storm(func(r release, _ string) *process { return s.start(r, "sync.OpenMutex m") }, "Lock", "Lock"))
		require.NotEmpty(s.t, ledger)
		// A worker that does not leave before the next one enters must have died. So
		// the next one finds the mutex abandoned, and the first is not heard of again.
		inside, dead := "", map[string]bool{}
		for _, words := range ledger {
			worker := words[0]
			require.False(s.t, dead[worker], "%s held the mutex together with another worker", worker)
			if words[1] == "leaving" {
				inside = ""
				continue
			}
			if inside != "" {
				require.Equal(s.t, "true", words[2], "%s was not told that %s died", worker, inside)
				dead[inside] = true
			}
			inside = worker
		}
	})
}
