//go:build faults

package points

import (
	"fmt"
	"slices"

	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// A scene is a subject and a script. A line is "who verb [text] [n [count]]", and
// its verb is one of the subject's kit, or else:
//
//	cancel               cancels the actor's calls in progress
//	dies                 kills the child
//	dies-at point [skip] has the child killed when it comes to the point
//
// A call that has to wait goes on while the next lines are played. The sizes of
// small messages are 7 modulo 8, which lines their bodies up with later frames.
type scene struct {
	name    string
	subject subject
	script  string
}

func sceneNamed(name string) scene {
	return scenes[slices.IndexFunc(scenes, func(s scene) bool { return s.name == name })]
}

var scenes = slices.Concat(boxScenes(), lifeScenes, syncScenes(), topicScenes)

func boxScenes() (all []scene) {
	const unbounded = mailbox.Unbounded
	add := func(name, script string, boxes ...box) {
		for _, b := range boxes {
			full := fmt.Sprintf("%s-%s-%d", name, [...]string{"pipe", "shared", "persistent", "durable", "referenced"}[b.lane], b.capacity)
			all = append(all, scene{full, b, "A create;" + script})
		}
	}
	add("sender", `V open; B open; A receive; A receive; V send 103; V send 47 3; B send 47; V send 47; B send 47;
		A receive; A receive; A receive; A receive; A receive; A receive; V send 400000; B send 47; V cancel; V close`,
		box{2, piped, false}, box{0, piped, false}, box{0, shared, false}, box{1, persistent, false}, box{unbounded, piped, false},
		box{2, durable, false}, box{2, referenced, false}, box{0, referenced, false})
	add("stream", `V inherit; B open; A receive; V send 47; V send 103; B send 47; V send 47; V send 47; V send 47; A receive;
		V receive; V receive; V send 47; A receive; V receive; V close`, box{4, shared, false}, box{unbounded, persistent, false})
	add("followers", `V open; A receive; A receive; A receive; V send 47; V send 47; V send 47`, box{4, shared, false})
	add("receiver", `V inherit; B open; V receive; A receive; B send 1007; B send 503; B send 103 2; B send 47; B send 200000;
		V receive; V receive; V receive; V receive; V receive; A receive; V cancel; B send 23; V close`,
		box{2, piped, false}, box{0, piped, false}, box{1, shared, false}, box{unbounded, piped, false}, box{unbounded, persistent, false})
	add("leader", `V inherit; V receive; V receive; A receive; V receive; A send 47; A send 47; A send 47; A send 47`, box{4, shared, false})
	add("spill", `V inherit; A send 4007 17; V send 4007; V receive; V send 4007; A drain; V send 103; V receive`, box{unbounded, piped, false})
	add("borrower", `V inherit; B open; B send 103; V accept; A accept; V requeue; A requeue; V accept; V reply;
		B send 200000; V accept; B send 47; V accept; A receive; V reply; V close`,
		box{1, piped, false}, box{0, piped, false}, box{unbounded, persistent, false}, box{unbounded, durable, false}, box{1, referenced, false})
	add("mender", `A send 103 2; A close cut; V open; A open; V receive; V send 47; A receive`, box{4, persistent, false}, box{4, durable, false})
	add("reopener", `D open; A send 103 3; A accept; D accept; D dies; V open; V accept; A reply; V reply; A receive`, box{4, persistent, false})
	add("last-loan", `V inherit; A send 103 2; A seal; V accept; V accept; A receive; V reply; V reply`, box{2, piped, false})
	add("sealer", `V open; B open; B send 47 2; V send 47; V seal; A receive; A receive`, box{1, piped, false}, box{0, shared, false}, box{1, durable, false})
	add("caller", `V open; B open; A accept; V call 103; A reply 200000; V call 47; A accept; A outwait; V cancel; A reply;
		V call 47; B call 47; V cancel; A accept; A reply 47`, box{1, piped, false}, box{0, shared, false})
	add("server", `V inherit; B open; V accept; B call 103; V reply 200000; B call 47; V accept; V outwait; B cancel; V reply;
		B call 47; V receive; B call 47; V accept; V reply 47; B call 47; V accept; V reply 47; B call 47; V accept; V close`, box{unbounded, piped, false}, box{0, piped, false}, box{1, persistent, false})
	add("overwriter", `V inherit; A send 103 2; V send 47; A drain; A send 47 2; A accept; A requeue; V send 70000 2; V receive`,
		box{2, piped, true}, box{2, persistent, true})

	// In these a first death leaves the victim something to repair.
	add("after-sender", `D open; V open; D dies-at tail.staged; D send 400000; V send 103; A receive; A receive`, box{2, shared, false})
	add("after-frame", `D open; V inherit; D dies-at frame.written; D send 103; V send 47; V receive`, box{2, piped, false})
	add("after-offer", `D open; V open; D send 103; D dies; V send 47; A receive; A receive`, box{0, piped, false}, box{0, shared, false})
	add("stale-offer", `D open; V inherit; D send 103; D dies; V receive; A send 47`, box{0, piped, false})
	add("after-reader", `D inherit; V inherit; A send 103 3; D dies-at frame.read; D receive; V receive; A send 47; V receive`, box{4, piped, false})
	add("after-loan", `D inherit; V inherit; A send 200000; A send 47; D dies-at loan.opened; D accept; V accept; A receive; V reply`, box{2, piped, false})
	add("after-borrower", `D inherit; V inherit; A send 103 2; D accept; D accept; V accept; A receive; D dies; V reply`, box{2, piped, false})
	add("after-overwriter", `D open; V inherit; A send 103 2; D dies-at tail.committed; D send 47; V receive; A drain`, box{2, piped, true})
	add("after-trimmer", `D inherit; V inherit; A send 400000; D dies-at spool.cooling 2; D receive; V send 400000; V receive`, box{1, shared, false})
	return all
}

var smallBox = box{capacity: 1}

// lifeScenes are about names and owners.
var lifeScenes = []scene{
	{"creator", smallBox, `V create; B open; B send 47 2; B call 47; V close`},
	{"persistent-creator", box{1, persistent, false}, `V create; V send 47; A create; V close`},
	{"successor", smallBox, `D create; D dies; V create; B open; B send 47 2; V receive`},
	{"mourner", smallBox, `D create; V open; V send 47 2; D dies; V close`},
	{"remover", box{1, persistent, false}, `A create; A receive; V remove`},
	{"co-owner", smallBox, `A create; A send 47; A share; V claim; V receive; V close`},
	{"new-owner", smallBox, `A create; A receive; A cede; V claim; B open; B send 47 3; V receive`},
	{"granter", smallBox, `V create; V send 47; V cede; A claim; V close`},
	{"parent", smallBox, `V create; B open; B send 47 2; V bequeath; V close`},
	{"crowd", smallBox, `A create; D open; D crowd 2; V open; D dies; V crowd 64; V send 47`},
	{"direct-sender", exchange{}, `A create; V create; A receive V; V send A 103; V send A 70000; A receive; A receive V; V close`},
	{"direct-receiver", exchange{}, `A create; A send V 47; V create; A watch V; V receive; V receive A; A send V 103; A send V 47; V close`},
	{"dialer", exchange{true}, `A create; V create; A receive; V send A 103; B create; B send A 47; V close`},
	{"listener", exchange{true}, `A create; A send V 47; V create; V receive; V receive; A send V 103; V close`},
}

func syncScenes() []scene {
	const (
		signaller = `A open; B open; V open; A wait; B wait; V signal; A wait; V broadcast; A wait; C open; C signal; V close`
		waiter    = `A open; B open; V open; V wait; B wait; A signal; A signal; V wait; V cancel; V wait; B wait; A broadcast`
		repairer  = `A open; D open; V open; A wait; D dies-at condition.moving; D signal; V enter; V signal`
	)
	mesa, hoare, hansen := condition{monitor: true}, condition{true, []sync.Option{sync.Hoare()}}, condition{true, []sync.Option{sync.Hansen()}}
	return []scene{
		{"mutex", mutex, `V open; A open; B open; V take; A take; B take; V give; V take; A give; A take; B give; V give;
			V take; B take; V cancel; A give; B give; V take; A take; V close`},
		{"mutex-after-holder", mutex, `A open; D open; V open; D take; V take; A take; D dies; V give; A give`},
		{"mutex-after-waiter", mutex, `A open; B open; D open; V open; A take; D take; V take; B take; D dies; A give; V give`},
		// A waiter that gives up leaves the line armed, so the victim's spin covers it.
		{"mutex-after-quitter", mutex, `A open; B open; V open; A take; B take; B cancel; V take; B take; A give; V give`},
		{"mutex-raiser", inheriting{mutex}, `A open; D open; V open; D take; V take; A take; D give; V give; A give`},
		{"mutex-remover", mutex, `A open; V open; V remove; A take`},
		{"reader", rwmutex, `A open; B open; V open; V take 1; A take; B take 1; V give; V take 1; A give; B give; A take; V close`},
		{"writer", rwmutex, `A open; B open; V open; A take 1; V take; B take 1; A give; V give; B give; V take; A take; V close`},
		{"rwmutex-after-writer", rwmutex, `A open; D open; V open; D take; V take 1; A take; D dies; V give; A give`},
		{"acquirer", semaphore, `A open; B open; V open; V take 2; A take 2; B take 1; V give; V take 3; A give; A take 1; B give; V close`},
		{"poster", semaphore, `A open; B open; V open; A take 3; B wait; V post; V wait; B wait; A post; A post; V close`},
		{"cond-signaller", condition{}, signaller},
		{"cond-waiter", condition{}, waiter},
		{"mesa-signaller", mesa, signaller},
		{"mesa-waiter", mesa, waiter},
		{"hoare-signaller", hoare, signaller},
		{"hoare-waiter", hoare, waiter},
		{"hansen-signaller", hansen, signaller},
		{"monitor-repairer", hoare, repairer},
		{"monitor-after-signaller", mesa, `A open; D open; V open; V wait; D dies-at condition.promoted; D signal; A signal`},
		{"party", gate{3}, `A open; B open; V open; V arrive; A arrive; B arrive; A arrive; B arrive; V arrive; A arrive; V close`},
		{"resetter", gate{3}, `A open; D open; V open; A arrive; V reset; D arrive; D dies; V reset; A arrive`},
		{"setter", gate{}, `A open; B open; V open; A wait; B wait; V set; V clear; V wait; B wait; A set`},
	}
}
