<?xml version="1.0" encoding="ISO-8859-1"?>
<!-- One handset arrives: it authenticates, publishes, subscribes and takes its first notification.
     Fields: name; authentication; address; group; the group's address; a peer. -->
<scenario name="handset">
  <send retrans="500"><![CDATA[
    REGISTER sip:iops.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@iops.example>;tag=[call_number]
    To: <sip:[field0]@iops.example>
    Call-ID: [call_id]
    CSeq: 1 REGISTER
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Max-Forwards: 70
    Expires: 300
    Content-Length: [len]

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    REGISTER sip:iops.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@iops.example>;tag=[call_number]
    To: <sip:[field0]@iops.example>
    Call-ID: [call_id]
    CSeq: 2 REGISTER
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Max-Forwards: 70
    Expires: 300
    [field1]
    Content-Length: [len]

  ]]></send>
  <recv response="200"/>

  <send retrans="500"><![CDATA[
    PUBLISH sip:iops.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@iops.example>;tag=[call_number]
    To: <sip:[field0]@iops.example>
    Call-ID: [call_id]
    CSeq: 3 PUBLISH
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Max-Forwards: 70
    Expires: 300
    Event: iops-discovery
    Content-Type: application/vnd.iops-discovery+xml
    Content-Length: [len]

    <discovery xmlns="urn:iops-forwarder:1">
    <user service="mcptt">sip:[field0]@iops.example</user><address>[field2]</address>
    <group address="[field4]">sip:[field3]@iops.example</group><priority>normal</priority>
    </discovery>
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    PUBLISH sip:iops.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@iops.example>;tag=[call_number]
    To: <sip:[field0]@iops.example>
    Call-ID: [call_id]
    CSeq: 4 PUBLISH
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Max-Forwards: 70
    Expires: 300
    Event: iops-discovery
    Content-Type: application/vnd.iops-discovery+xml
    [field1]
    Content-Length: [len]

    <discovery xmlns="urn:iops-forwarder:1">
    <user service="mcptt">sip:[field0]@iops.example</user><address>[field2]</address>
    <group address="[field4]">sip:[field3]@iops.example</group><priority>normal</priority>
    </discovery>
  ]]></send>
  <recv response="200">
    <action><ereg regexp="SIP-ETag.*>discovered" search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>

  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:iops.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@iops.example>;tag=[call_number]
    To: <sip:[field0]@iops.example>
    Call-ID: [call_id]
    CSeq: 5 SUBSCRIBE
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Max-Forwards: 70
    Expires: 300
    Event: iops-connectivity
    Content-Type: application/vnd.iops-connectivity+xml
    Content-Length: [len]

    <subscribe xmlns="urn:iops-forwarder:1">
    <user>sip:[field0]@iops.example</user><peer>sip:[field5]@iops.example</peer><group>sip:[field3]@iops.example</group>
    </subscribe>
  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
    SUBSCRIBE sip:iops.example SIP/2.0
    Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
    From: <sip:[field0]@iops.example>;tag=[call_number]
    To: <sip:[field0]@iops.example>
    Call-ID: [call_id]
    CSeq: 6 SUBSCRIBE
    Contact: <sip:[field0]@[local_ip]:[local_port];transport=[transport]>
    Max-Forwards: 70
    Expires: 300
    Event: iops-connectivity
    Content-Type: application/vnd.iops-connectivity+xml
    [field1]
    Content-Length: [len]

    <subscribe xmlns="urn:iops-forwarder:1">
    <user>sip:[field0]@iops.example</user><peer>sip:[field5]@iops.example</peer><group>sip:[field3]@iops.example</group>
    </subscribe>
  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="Subscription-State: active.*others=" search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
  <Reference variables="seen"/>
</scenario>
