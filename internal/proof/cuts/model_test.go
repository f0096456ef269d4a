//go:build faults && linux

package cuts

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

var (
	durableScene = boxKind{durable: true}.scene("durable")
	racingBox    = boxKind{durable: true, racing: true}
	racingScene  = racingBox.scene("durable, racing")

	logScenes = []scene{
		durableScene, racingScene,
		boxKind{durable: true, seals: true}.scene("durable, sealed"),
		boxKind{durable: true, overwrites: 5}.scene("durable, overwriting"),
		boxKind{seals: true}.scene("persistent"),
		boxKind{overwrites: 5}.scene("persistent, overwriting"),
		boxKind{opts: []mailbox.Option{mailbox.ByReference()}}.scene("persistent, by reference"),
		topicScene("topic"),
		topicScene("topic, by reference", mailbox.ByReference()),
	}
	otherScenes = append(slices.Clone(lockScenes), monitorScene, removalScene,
		ownedScene("owned", ownedMailbox()),
		ownedScene("owned, shared memory", ownedMailbox(mailbox.SharedMemory())),
		ownedScene("owned topic", ownedTopic))
)

// play runs so many seeds of each scene, and returns how many cuts it audited.
func play(t *testing.T, scenes []scene, seeds, audits int) (cuts int) {
	for _, s := range scenes {
		t.Run(s.name, func(t *testing.T) {
			if strings.HasPrefix(s.name, "owned") {
				proctest.SkipIfPortable(t, "a file cannot be marked as an owned object's")
			}
			tr := newTrial(t, s)
			for seed := range uint64(seeds) {
				if found := tr.run(seed, audits); found != "" {
					t.Error(found)
				}
			}
			t.Logf("%d cuts, at %d points", tr.audits, len(tr.points))
			cuts += tr.audits
			if s.name == durableScene.name {
				require.Subset(t, slices.Collect(maps.Keys(tr.points)), []string{
					"object.drafted", "names.published", "tail.staged", "tail.committed", "spool.linked", "head.committed", "loan.opened", "loan.closed",
					"disk.claimed", "disk.checkpointed", "disk.synced", "disk.noted", "disk.released", "spool.mended", "log.recovered", duringSync,
				})
			}
		})
	}
	return cuts
}

func TestModelGivesBackEveryKindOfObject(t *testing.T) {
	play(t, logScenes, 4, 8)
	play(t, otherScenes, 2, 6)
}

func TestSoakModelGivesBackEveryKindOfObject(t *testing.T) {
	soak(t)
	cuts := play(t, logScenes, 100, 10) + play(t, otherScenes, 30, 12)
	t.Logf("%d cuts in all", cuts)
}

// loseOneFileAndThenTheOther plays two cuts that random ones seldom match. The first undoes a
// message that the control block shows as taken, and the next send takes that message's place.
// The second undoes what the control block has learnt since.
func loseOneFileAndThenTheOther(tr *trial) (found violation) {
	defer catch(&found)
	r, from := rand.New(rand.NewPCG(0, 0)), remains{disk: &disk{files: map[string]*file{}}}
	liveUntil := func(point, lost string, work func(*user)) {
		_, left := tr.live(from, r, func(l *life) { racingBox.withUser(l, work) })
		from = left[point]
		from.disk, from.ledger.cuts = from.disk.afterLosing(lost), from.ledger.cuts+1
	}
	liveUntil(duringSync, names.DataFile, func(u *user) { u.sendDuringSync(true) })
	liveUntil("sent", names.ControlFile, func(u *user) {
		u.check(u.send(u.boxes[0], 1))
		u.pass("sent")
	})
	tr.live(from, r, tr.audit)
	return ""
}

const syncOfMendedControl = "journal.(*Journal).forgetLost of control"

func TestModelOldControlBlockHidesNoLaterMessage(t *testing.T) {
	tr := newTrial(t, racingScene)
	require.Empty(t, loseOneFileAndThenTheOther(tr))
	tr.without = syncOfMendedControl
	require.Contains(t, loseOneFileAndThenTheOther(tr), "a message was lost")
}

// Each of the other syncs is needed too, and random cuts can tell.
func TestModelFailsWithoutEachSync(t *testing.T) {
	scenes := map[string]scene{
		"names.(*Draft).Sync of control":        racingScene,
		"names.(*Draft).Sync of data":           racingScene,
		"names.(*Draft).Sync of the draft":      racingScene,
		"names.Root.Sync of the directory":      racingScene,
		"journal.(*Journal).syncTail of data":   racingScene,
		"journal.(*Journal).forgetLost of data": racingScene,
		"object.(*Handle).End of control":       removalScene,
	}
	for place, s := range scenes {
		t.Run(place, func(t *testing.T) {
			tr := newTrial(t, s)
			tr.without = place
			seed := uint64(0)
			for ; tr.run(seed, 4) == ""; seed++ {
				require.Less(t, seed, uint64(1000), "no cut found the sync missing")
			}
			t.Log("found with seed", seed)
			require.Contains(t, tr.syncs, place)
			require.Subset(t, append(slices.Collect(maps.Keys(scenes)), syncOfMendedControl), slices.Collect(maps.Keys(tr.syncs)), "a sync is not tried here")
		})
	}
}
