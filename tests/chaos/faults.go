package main

import (
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"slices"
	"time"
)

var nodes = []string{"node1", "node2", "node3"}

type victim struct{ pod, node string }

type fault struct {
	name    string
	inflict func(c *cluster, v victim, dice *rand.Rand) error
}

var faults = []fault{
	{"crash", func(c *cluster, v victim, _ *rand.Rand) error { return c.signal("KILL", v.pod) }},
	{"crash all", func(c *cluster, _ victim, _ *rand.Rand) (err error) {
		for ordinal := range c.replicas {
			err = errors.Join(err, c.signal("KILL", podName(ordinal)))
		}
		return err
	}},
	{"hang", func(c *cluster, v victim, _ *rand.Rand) error { return c.signal("STOP", v.pod) }},
	{"delete", func(_ *cluster, v victim, _ *rand.Rand) error {
		return ignoringOutput(kubectl("delete", "pod", v.pod, "--wait=false"))
	}},
	{"force delete", func(_ *cluster, v victim, _ *rand.Rand) error {
		return ignoringOutput(kubectl("delete", "pod", v.pod, "--force", "--grace-period=0", "--wait=false"))
	}},
	{"power", func(c *cluster, v victim, _ *rand.Rand) error { return c.run("stop", v.node) }},
	{"freeze", func(c *cluster, v victim, _ *rand.Rand) error { return c.run("freeze", v.node) }},
	{"isolate", func(c *cluster, v victim, _ *rand.Rand) error {
		return c.run(append([]string{"cut", v.node, "api"}, otherNodes(v.node)...)...)
	}},
	{"cut one link", func(c *cluster, v victim, dice *rand.Rand) error {
		return c.run("cut", v.node, otherNodes(v.node)[dice.IntN(len(nodes)-1)])
	}},
	{"API outage", func(c *cluster, _ victim, _ *rand.Rand) (err error) {
		for _, node := range nodes {
			err = errors.Join(err, c.run("cut", node, "api"))
		}
		return err
	}},
	{"switchover", func(_ *cluster, _ victim, dice *rand.Rand) error {
		request := fmt.Sprintf("replistore.io/switchover=%d", dice.Uint32())
		return ignoringOutput(kubectl("annotate", "replicatedstore", name, "--overwrite", request))
	}},
	{"replace the operators", func(*cluster, victim, *rand.Rand) error {
		return ignoringOutput(command("", "kubectl", "--namespace", "replistore", "delete", "pods", "--all", "--wait=false"))
	}},
}

func ignoringOutput(_ string, err error) error { return err }

func otherNodes(node string) []string {
	return slices.DeleteFunc(slices.Clone(nodes), func(other string) bool { return other == node })
}

func (c *cluster) run(arguments ...string) error {
	return ignoringOutput(command("", c.lab, arguments...))
}

func (c *cluster) signal(signal, pod string) error {
	return c.run("signal", signal, pod, "--namespace", namespace)
}

func (c *cluster) mend() error {
	err := c.run("heal")
	for _, node := range nodes {
		err = errors.Join(err, c.run("thaw", node), c.run("start", node))
	}
	for ordinal := range c.replicas {
		// It fails for a pod that is not running, which then needs no waking.
		_ = c.signal("CONT", podName(ordinal))
	}
	return err
}

// inflictFor runs rounds of one or two overlapping faults. After each the store must recover by itself.
func inflictFor(c *cluster, duration time.Duration, dice *rand.Rand, record *history) (map[string]int, error) {
	counts := map[string]int{}
	var deck []int
	for end := time.Now().Add(duration); time.Now().Before(end); {
		for range 1 + dice.IntN(2) {
			// Like cards, so that even a short run has different ones.
			if len(deck) == 0 {
				deck = dice.Perm(len(faults))
			}
			fault := faults[deck[0]]
			deck = deck[1:]
			target, err := c.chooseVictim(dice)
			if err == nil {
				err = fault.inflict(c, target, dice)
			}
			if err != nil {
				// The fault before it may have taken its victim away.
				log.Printf("skipped %s: %v", fault.name, err)
				continue
			}
			log.Printf("%s: %s on %s", fault.name, target.pod, target.node)
			counts[fault.name]++
			time.Sleep(time.Duration(300+dice.IntN(4000)) * time.Millisecond)
			if fault.name == "freeze" {
				// A command for that node would wait for ever.
				break
			}
		}
		if err := c.mend(); err != nil {
			return counts, err
		}
		mended := record.now()
		err := waitFor("recovery", func() error {
			if !record.appendedSince(mended) {
				return errors.Join(errors.New("no write is acknowledged"), c.isWhole())
			}
			return c.isWhole()
		})
		if err != nil {
			return counts, err
		}
	}
	if len(counts) == 0 {
		return counts, errors.New("no fault could be inflicted")
	}
	return counts, nil
}

func (c *cluster) chooseVictim(dice *rand.Rand) (victim, error) {
	status, err := c.status()
	pod := podName(dice.IntN(c.replicas))
	if dice.IntN(10) < 6 && status.Primary != "" {
		pod = status.Primary
	}
	node, nodeErr := kubectl("get", "pod", pod, "-o", "jsonpath={.spec.nodeName}")
	if !slices.Contains(nodes, node) {
		nodeErr = errors.Join(nodeErr, fmt.Errorf("%s is on no node", pod))
	}
	return victim{pod, node}, errors.Join(err, nodeErr)
}
