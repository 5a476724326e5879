// What view.cpp sends, as far as the page reads it. Only the type checker uses this file.

type Priority = "normal" | "imminent-peril" | "emergency";

interface Entry {
    number: number;
    age: number;
    event: string;
    user: string | null;
    by_kind: string;
    by: string | null;
    text: string | null;
}

interface User {
    id: string;
    addresses: string[];
    groups: string[];
    priority: Priority;
    last_heard: number | null;
    override?: { priority: Priority; joined: string[]; left: string[] };
}

interface Raised extends User {
    since: Entry | null;
}

interface Group {
    id: string;
    priority: Priority;
    member_count: number;
    delivered: { unicast: number; bearers: string[] };
    talking?: string[];
}

interface Bearer {
    id: string;
    kind: string;
    state: "requested" | "active" | "inactive" | "unreachable" | "failed";
    tmgi: string | null;
    to: string | null;
    cause: string | null;
}

interface Standby {
    peer: string;
    peer_role: "active" | "standby" | null;
    in_step: boolean;
    lag_seconds: number;
    trouble: string | null;
}

interface Status {
    role: "active" | "standby";
    standby: Standby | null;
    findings: { level: "problem" | "advice"; finding: string; fix: string }[];
    dataplane: { ports: Record<string, { name: string; up: boolean }> } | null;
    control: {
        version: string;
        users: number;
        raised: number;
        groups: number;
        bearers: number;
        bearers_down: number;
        peers: Record<string, { address: string; problem: string | null }>;
    };
}

interface State {
    status: Status;
    raised: Raised[];
    groups: Group[];
    bearers: Bearer[];
    log: Entry[];
}

interface Found {
    users: User[];
    next: string | null;
}

interface Sample {
    refused: number;
    nic_drops?: number;
    classes: Record<string, { packets: number; dropped: number; delay_us: number }>;
}

interface Samples {
    last: number;
    samples: (Sample | null)[];
}

// Debian's Chart.js comes with no types.
interface Plot {
    data: { datasets: object[] };
    options: object;
    update(): void;
}

interface Window {
    Chart?: new (canvas: Element, config: object) => Plot;
}
